"""Models' names as people paste them."""

import pytest

from appliance.errors import InvalidRequest
from appliance.models.catalogue import Catalogue
from appliance.models.names.pasted import bare_name, hub_name, local_path
from tests.models.test_library import hub, library  # noqa: F401

# ruff: noqa: F811

SITE = "https://huggingface.co/lab/tiny"
REPOSITORIES = [
    "hf.co/lab/tiny:latest",
    ' "lab/tiny"\r\n',
    "\u201clab/tiny\u201d",
    f"[Tiny]({SITE})",
    f"<{SITE}#usage>",
    f"{SITE}.",
    f"{SITE}?local-app=ollama",
    f"{SITE}/discussions/3",
    f"{SITE}/blob/main/README.md",
    "HTTPS://WWW.HuggingFace.co/lab/tiny/tree/main",
    "hf://models/lab/tiny",
    f"git clone {SITE}.git",
    'vllm serve "lab/tiny"',
]
QUANTIZATIONS = [
    "`ollama run hf.co/lab/tiny:Q8_0`",
    "$ docker model run hf.co/lab/tiny:Q8_0",
    "# Start a server:\nllama-server -c 4096 \\\n  -hf lab/tiny:Q8_0",
    "# Run it:\rollama run hf.co/lab/tiny:Q8_0",
    "lms get lab/tiny@Q8_0",
    'hf download lab/tiny --include "*Q8_0*" --local-dir .',
    f"{SITE}/tree/main/Q8_0",
    "appliance models pull --default lab/tiny:Q8_0",
]
FILES = [
    f"{SITE}/resolve/main/tiny%2B1.gguf?download=true",
    f"{SITE}?show_file_info=tiny%2B1.gguf",
    f"{SITE}/tree/main?show_file_info=tiny%2B1.gguf",
    "https://hf-mirror.com/lab/tiny/blob/main/tiny+1.gguf",
    f"curl -L -o a.gguf '{SITE}/resolve/main/tiny+1.gguf'",
    "huggingface-cli download lab/tiny tiny+1.gguf --local-dir ./",
    ".\\llama-cli.exe --hf-repo=lab/tiny --hf-file tiny+1.gguf -p Hi",
    'llm = Llama.from_pretrained(\n\trepo_id="lab/tiny",\n\tfilename="tiny+1.gguf",\n)',
]


@pytest.mark.parametrize(
    ("pasted", "file", "quantization"),
    [(each, None, None) for each in REPOSITORIES]
    + [(each, None, "Q8_0") for each in QUANTIZATIONS]
    + [(each, "tiny+1.gguf", None) for each in FILES],
)
def test_a_model_on_the_hub(pasted, file, quantization):
    named = hub_name(pasted)
    assert (named.repo, named.file, named.quantization) == ("lab/tiny", file, quantization)


@pytest.mark.parametrize(
    "pasted",
    [
        "",
        "qwen3.5:4b",
        r"C:\models\a.gguf",
        "C:/models/a.gguf",
        "https://example.org/lab/tiny",
        "hf.co/spaces/a/b",
    ],
)
def test_what_is_not_on_the_hub(pasted):
    assert hub_name(pasted) is None


def test_a_windows_path_keeps_its_backslashes():
    path = r"C:\Users\Zoë O'Neil\My Models\new.gguf"
    for pasted in (path, f'\u202a"{path}"', f'llama-server.exe -m "{path}" -c 0', f'& "{path}"'):
        assert bare_name(pasted) == path


def test_a_file_however_it_was_copied(tmp_path, monkeypatch):
    (path := tmp_path / "my model.gguf").touch()
    monkeypatch.setenv("MODELS", str(tmp_path))
    spellings = [f"'{path}' ", path.as_uri(), "$env:MODELS/my model.gguf", str(path).replace(" ", "\\ ")]
    assert {local_path(each) for each in spellings} == {path}
    assert local_path('""') is local_path("a" * 5000) is local_path("a\0") is None


def test_a_model_answers_to_the_name_that_it_was_added_by(home, library, hub):
    (model_id,) = library.add("ollama run hf.co/lab/tiny:latest")
    assert library.add("hf.co/lab/tiny") == library.add(f"{hub.url}/lab/tiny") == [model_id]
    catalogue = Catalogue(home)
    for name in (
        "hf.co/Lab/Tiny:q4_k_m",
        "lab/tiny",
        f"{SITE}/blob/main/tiny-Q4_K_M.gguf",
        f' "{model_id}"\n',
    ):
        assert catalogue.find(name).id == model_id
    assert not any(map(catalogue.knows, ["lab/tiny:Q2_K", "other/tiny", "lab/tiny/other.gguf"]))
    for name in ("ollama run qwen3.5:9b", "https://ollama.com/library/qwen3.5:9b"):
        assert catalogue.find(name).id == "qwen3.5-9b"


def test_another_revision_is_refused_rather_than_replaced_by_main(library, hub):
    with pytest.raises(InvalidRequest, match="revision v2"):
        library.add(f"{SITE}/resolve/v2/tiny-Q4_K_M.gguf")
