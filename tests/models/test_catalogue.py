import pytest

from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from appliance.models.tiers import Preset
from tests.support import files
from tests.support.random_weights import random_models

OWNERS = """# Mine
default = "mine"

[models.mine]
name = "Größe"
path = 'models/mine.gguf'
aliases = [
    "gpt-4o",
]
context = 4096
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_saved_by_notepad_reads_the_same(home, encoding, newline):
    home.catalogue.write_bytes(OWNERS.replace("\n", newline).encode(encoding))
    catalogue = Catalogue(home)
    entry = catalogue.find(None)
    assert (entry.id, entry.config.name, entry.path) == ("mine", "Größe", home.root / "models" / "mine.gguf")
    assert catalogue.find("GPT-4o") == entry
    assert catalogue.find("starter").installed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("context", "contxt", "line 10: models.mine.contxt: unknown key; did you mean context?"),
        ("4096", '"4096"', "line 10: models.mine.context: Expected `int`, got `str`"),
        ("4096", "-1", "line 10: models.mine.context: Expected `int` >= 64"),
        ("4096", "4096 tokens", "line 10: context: "),
        ('"gpt-4o"', "4", "line 7: models.mine.aliases: Expected `str`"),
        ('"gpt-4o"', '"starter"', "line 7: models.mine.aliases: 'starter' already names"),
        ('= "mine"', '= "mien"', "line 2: default: there is no model 'mien'"),
        ('= "mine"', "= mine", "line 2: default: not a valid value; text needs quotes"),
        ('= "mine"', "= \u201cmine\u201d", "line 2: default: curly quotes"),
        ("[models.mine]", "[model.mine]", "line 4: model: unknown key; did you mean models?"),
        ("[models.mine]", "[models.mine3.5]", 'needs quotes, as in [models."mine3.5"]'),
        ("context = 4096", 'tier = "big"', "line 10: models.mine.tier: there is no tier 'big'"),
        ("path = 'models/mine.gguf'", "", "line 4: models.mine: needs a path"),
        (
            "'models/mine.gguf'",
            r'"C:\Users\me\a.gguf"',
            "line 6: path: a Windows path with unescaped backslashes",
        ),
        (
            "'models/mine.gguf'",
            r'"C:\new\tiny.gguf"',
            "line 6: models.mine.path: a Windows path with unescaped",
        ),
        (
            "context = 4096",
            "[tiers.a.limits]\ntop_k = [9, 1]",
            "tiers.a.limits: top_k must be [lowest, highest]",
        ),
    ],
)
def test_a_mistake_is_placed(home, old, new, message):
    home.catalogue.write_text(OWNERS.replace(old, new), "utf-8")
    with pytest.raises(ApplianceError) as caught:
        Catalogue(home)
    assert str(caught.value).startswith(f"{home.catalogue}, line ")
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_legacy_code_page_is_not_guessed(home):
    home.catalogue.write_bytes(OWNERS.encode("cp1252"))
    with pytest.raises(ApplianceError, match="line 5: this is not UTF-8"):
        Catalogue(home)


@pytest.mark.parametrize(
    ("profile", "thinking", "expected"),
    [
        ("general", False, (32768, 0.7, 0.8, 20, 1.5)),
        ("coding", False, (32768, 0.7, 0.8, 20, 1.5)),
        ("reasoning", False, (32768, 1.0, 1.0, 40, 2.0)),
        ("general", True, (32768, 1.0, 0.95, 20, 1.5)),
        ("coding", True, (81920, 0.6, 0.95, 20, 0.0)),
        ("reasoning", True, (81920, 1.0, 0.95, 20, 1.5)),
    ],
)
def test_qwens_presets(home, profile, thinking, expected):
    values = Catalogue(home).find("qwen3.6-35b-a3b-gguf-iq4xs").tier.resolve(Preset(), profile, thinking)
    names = ("max_tokens", "temperature", "top_p", "top_k", "presence_penalty")
    assert values == dict(
        zip(names, expected, strict=True), min_p=0, repetition_penalty=1, frequency_penalty=0
    )


@pytest.mark.parametrize(("thinking", "expected"), [(False, [0.7, 0.8, 20, 1.5]), (True, [1, 0.95, 20, 0])])
def test_qwen_3_8_has_no_penalty_while_it_thinks(home, thinking, expected):
    values = Catalogue(home).find("qwen3.8-27b-ud-q4_k_m").tier.resolve(Preset(), "general", thinking)
    assert [values[name] for name in ("temperature", "top_p", "top_k", "presence_penalty")] == expected


def test_a_file_gets_its_architectures_tier_and_limits(home):
    tier = Catalogue(home, str(random_models.hybrid())).find(None).tier
    values = tier.resolve(
        Preset(top_k=0, temperature=9, max_tokens=10**9, presence_penalty=-9), "general", False
    )
    assert [values[name] for name in ("top_k", "temperature", "max_tokens", "presence_penalty")] == [
        1,
        2,
        131072,
        -2,
    ]


def test_the_owner_overrides_one_value(home):
    home.catalogue.write_text("[tiers.starter.presets.default]\ntemperature = 1.1")
    values = Catalogue(home).find(None).tier.resolve(Preset(), "general", False)
    assert (values["temperature"], values["max_tokens"]) == (1.1, 1024)


def test_a_header_is_read(home):
    header = Catalogue(home, str(files.starter())).find(None).header()
    assert (header.architecture, header.quantization, header.trained_context) == ("llama", "Q8_0", 8192)
    assert sum(header.tensor_bytes.values()) == pytest.approx(files.starter().stat().st_size, rel=0.05)
