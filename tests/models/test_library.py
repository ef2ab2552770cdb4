import json
import random
import re
import shutil
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from appliance.cli.managing import models as commands
from appliance.errors import ApplianceError, Unavailable
from appliance.media.speech.voices import voices_of
from appliance.models import hub as transfers
from appliance.models.catalogue import Catalogue
from appliance.models.library import Library
from appliance.store.database import Database
from tests.support import files
from tests.support.peers.hub import Hub
from tests.support.server import run

DATA = random.Random(0).randbytes(300_000)
SHARDS = {f"Q8_0/big-Q8_0-0000{n}-of-00003.gguf": DATA[n:] for n in (1, 2, 3)}
MINE = '# Keep me.\ndefault = "starter"  # and me\n\n[tiers.general.presets.default]\ntop_k = 7 # me too\n'


@pytest.fixture
def hub(monkeypatch):
    with Hub() as running:
        running.repos["lab/tiny"] = {
            "tiny-Q4_K_M.gguf": DATA,
            "../out.gguf": b"x",
        } | SHARDS
        monkeypatch.setenv("HF_ENDPOINT", running.url)
        monkeypatch.setattr(transfers, "FIRST_PAUSE_SECONDS", 0)
        yield running


@pytest.fixture
def library(home):
    with closing(Database(home.database)) as database:
        yield Library(home, database)


@pytest.fixture
def pull(home, library, hub):
    def pulling(source="lab/tiny"):
        (model_id,) = library.add(source)
        entry = Catalogue(home).find(model_id)
        library.pull(entry, transfers.Progress())
        return entry

    return pulling


def stored(home, pattern="*.gguf"):
    return sorted(path.name for path in (home.root / "models").rglob(pattern))


def small_model(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return shutil.copyfile(files.vocabulary_path("llama-spm"), path)


def test_a_download_rides_out_dropped_connections(pull, hub):
    hub.drops_after = 40_000
    assert pull().path.read_bytes() == DATA
    assert [asked for path, asked in hub.requests if "storage" in path][:3] == [
        None,
        "bytes=40000-",
        "bytes=80000-",
    ]


@pytest.mark.parametrize("ignores_range", [False, True])
def test_a_failed_download_resumes_later(pull, hub, home, ignores_range):
    hub.bytes_left = 100_000
    with pytest.raises(ApplianceError, match="Pull again to resume"):
        pull()
    assert stored(home) == []
    hub.bytes_left, hub.ignores_range = (300_000 if ignores_range else 200_000), ignores_range
    assert pull().path.read_bytes() == DATA
    assert stored(home, "*.part") == []


def test_a_file_that_changed_upstream_starts_afresh(pull, hub, home):
    hub.bytes_left = 100_000
    with pytest.raises(ApplianceError):
        pull()
    hub.bytes_left, hub.repos["lab/tiny"]["tiny-Q4_K_M.gguf"] = 10**9, DATA[::-1]
    assert pull().path.read_bytes() == DATA[::-1]
    assert stored(home, "*.part") == []


def test_a_split_model_arrives_whole_or_not_at_all(pull, hub, home):
    hub.corrupts = {list(SHARDS)[2]}
    with pytest.raises(ApplianceError, match="damaged"):
        pull("lab/tiny:Q8_0")
    assert stored(home) == []
    hub.corrupts, hub.bytes_left = set(), len(DATA)  # enough for the one that failed
    entry = pull(f"lab/tiny/{list(SHARDS)[1]}")
    assert (entry.id, [path.read_bytes() for path in entry.files]) == ("big-q8_0", list(SHARDS.values()))


def test_disk_space_is_checked_first(pull, hub, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(ApplianceError, match="GB free"):
        pull()
    assert not any("resolve" in path for path, _ in hub.requests)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("lab/none", "no repository"),
        ("lab/tiny:Q2_K", "Name one of the files of lab/tiny: tiny-Q4_K_M.gguf"),
        ("lab/tiny/../out.gguf", "has no file"),
        ("nonsense", "not a file or a folder on the server"),
    ],
)
def test_a_bad_source(pull, source, words):
    with pytest.raises(ApplianceError, match=words):
        pull(source)


def test_the_commands_pull_a_catalogue_model_with_its_projector_and_remove_it(home, hub):
    hub.repos["unsloth/Qwen3.5-2B-MTP-GGUF"] = {
        "Qwen3.5-2B-Q4_K_M.gguf": files.vocabulary_path("llama-spm").read_bytes(),
        "mmproj-F16.gguf": DATA[:9],
    }

    def models(*arguments):
        return run("models", *arguments, home=home.root, HF_ENDPOINT=hub.url)

    listed = {row["id"]: row for row in json.loads(models("list", "--json").stdout)}
    assert (listed["qwen3.5-2b"]["state"], hub.requests) == ("available", [])
    assert listed["smollm2-135m-instruct"]["fit"] in ("CPU", "GPU")
    assert models("pull", "qwen3.5-2b", "--default").returncode == 0
    assert stored(home) == ["Qwen3.5-2B-Q4_K_M.gguf", "mmproj-F16.gguf"]
    assert Catalogue(home).default_id == "qwen3.5-2b"
    assert models("remove", "qwen3.5-2b").stdout.count("Deleted") == 2
    assert (stored(home), Catalogue(home).default_id) == ([], "smollm2-135m-instruct")


def test_a_piper_voice_is_pulled_by_its_name(home, hub, pull):
    name = "pl/pl_PL/gosia/medium/pl_PL-gosia-medium.onnx"
    config = b'{"language": {"code": "pl_PL"}, "speaker_id_map": {"a": 0, "b": 1}}'
    hub.repos["rhasspy/piper-voices"] = {name: DATA, f"{name}.json": config}
    assert run("models", "pull", "pl_PL-gosia-medium", home=home.root, HF_ENDPOINT=hub.url).returncode == 0
    voices = voices_of(Catalogue(home).able("speech")[0])
    assert [(voice.id, voice.language, voice.speaker) for voice in voices] == [
        ("pl_PL-gosia-medium:a", "pl-PL", 0),
        ("pl_PL-gosia-medium:b", "pl-PL", 1),
    ]
    with pytest.raises(ApplianceError, match="has no voice pl_PL-nobody-low"):
        pull("pl_PL-nobody-low")


def test_one_pull_gives_kokoro_all_its_voices(home, hub, library):
    config = Catalogue(home).find("kokoro").config
    hub.repos[config.repo] = dict.fromkeys([config.file, *config.parts.values()], b"x")
    library.pull(Catalogue(home).find("kokoro"), transfers.Progress())
    voices = voices_of(Catalogue(home).able("speech")[0])
    assert (voices[0].id, sum(voice.file.exists() for voice in voices)) == ("af_heart", 41)


def test_a_download_from_an_earlier_repository_stays_until_it_is_removed(home, hub, library):
    old, new, name = "unsloth/Qwen3.5-2B-GGUF", "unsloth/Qwen3.5-2B-MTP-GGUF", "Qwen3.5-2B-Q4_K_M.gguf"
    hub.repos[old] = hub.repos[new] = {name: DATA, "mmproj-F16.gguf": DATA[:9]}

    def entry():
        return Catalogue(home).find("qwen3.5-2b")

    home.catalogue.write_text(f'[models."qwen3.5-2b"]\nrepo = "{old}"')  # as the first release had it
    library.pull(entry(), transfers.Progress())
    home.catalogue.unlink()
    folder = home.root / "models" / old
    assert (entry().installed, entry().path, entry().projector) == (
        True,
        folder / name,
        folder / "mmproj-F16.gguf",
    )
    assert [other.id for other in Catalogue(home).entries() if other.path == folder / name] == ["qwen3.5-2b"]
    assert len(library.remove("qwen3.5-2b")) == 2
    library.pull(entry(), transfers.Progress())
    assert (entry().installed, entry().path) == (True, home.root / "models" / new / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_edits_keep_comments(home, library, tmp_path, encoding):
    home.catalogue.write_text(MINE, encoding)
    path = small_model(tmp_path / "My 'Model' 1.5.gguf")
    library.add(f'"{path}"', "mine-1.5")
    library.make_default(Catalogue(home).find("mine-1.5"))
    assert Catalogue(home).find(None).path == path
    assert all(comment in home.catalogue.read_text() for comment in ("# Keep me.", "# and me", "# me too"))
    assert library.remove("mine-1.5") == []
    assert path.exists()
    assert not Catalogue(home).knows("mine-1.5")


def test_files_that_we_did_not_download_are_never_deleted(home, library, pull):
    placed = small_model(home.root / "models/unsloth/Qwen3.5-2B-GGUF/Qwen3.5-2B-Q4_K_M.gguf")
    with pytest.raises(ApplianceError, match="we did not download"):
        library.remove("qwen3.5-2b")
    replaced = small_model(pull().path)
    assert library.remove("tiny-q4_k_m") == []
    assert placed.exists()
    assert replaced.exists()


@pytest.mark.thorough
def test_models_of_other_programs_are_used_in_place(home, library, tmp_path, monkeypatch):
    for name in ("OLLAMA_MODELS", "HF_HOME", "HF_HUB_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    studio = small_model(tmp_path / ".lmstudio/models/lab/a/Alpha-Q8_0.gguf")
    small_model(studio.with_name("mmproj-Alpha.gguf"))
    small_model(studio.with_name("Half-00001-of-00002.gguf"))
    cached = small_model(
        tmp_path
        / ".cache/huggingface/hub/models--unsloth--Qwen3.5-4B-GGUF/snapshots/1/Qwen3.5-4B-Q4_K_M.gguf"
    )
    namesake = small_model(tmp_path / ".lmstudio/models/lab/Pirate-GGUF/Qwen3.5-9B-Q4_K_M.gguf")
    blob = small_model(tmp_path / ".ollama/models/blobs/sha256-ab")
    manifests = tmp_path / ".ollama/models/manifests/registry.example/library/beta"
    manifests.mkdir(parents=True)
    layer = {"mediaType": "application/vnd.ollama.image.model", "digest": "sha256:ab"}
    (manifests / "3b").write_text(json.dumps({"layers": [layer]}))
    (manifests / "broken").write_text("{")
    shelved = small_model(tmp_path / "shelf" / "deep" / "Gamma.gguf")
    assert library.add(str(tmp_path / "shelf")) == ["gamma"]

    found = {e.id: e.path for e in Catalogue(home).entries() if e.installed and tmp_path in e.path.parents}
    assert found.pop("qwen3.5-9b-q4_k_m") == namesake  # and not the catalogue's qwen3.5-9b
    assert found == {"alpha-q8_0": studio, "qwen3.5-4b": cached, "beta:3b": blob, "gamma": shelved}
    with pytest.raises(ApplianceError, match="we did not download"):
        library.remove("qwen3.5-4b")
    home.catalogue.write_text("search_other_apps = false")
    assert not Catalogue(home).knows("beta:3b")


@pytest.mark.parametrize("source", ["lab/eye:Q8_0", "lab/eye/Eye-Q8_0.gguf"])
def test_a_pull_from_a_repository_brings_its_projector(pull, hub, home, source):
    projectors = {f"mmproj-{kind}.gguf": kind.encode() for kind in ("BF16", "F32", "F16")}
    hub.repos["lab/eye"] = {"Eye-Q8_0.gguf": DATA, "mtp-Q8_0.gguf": b"head"} | projectors
    assert pull(source).id == "eye-q8_0"
    assert Catalogue(home).find("eye-q8_0").projector.read_bytes() == b"F16"


def test_each_model_of_a_repository_gets_its_own_projector(pull, hub):
    names = ["a-3b-Q4_K_M", "a-7b-Q4_K_M", "mmproj-a-3b-f16", "mmproj-a-7b-Q8_0"]
    hub.repos["lab/two"] = {f"{name}.gguf": b"x" for name in names}
    assert pull("lab/two/a-7b-Q4_K_M.gguf").config.projector == "mmproj-a-7b-Q8_0.gguf"


def test_pulling_again_gives_a_blind_model_its_projector(pull, hub, home):
    projector = b"eyes"
    pull()
    hub.repos["lab/tiny"]["mmproj-F16.gguf"], hub.bytes_left = projector, len(projector)
    pull()
    assert Catalogue(home).find("tiny-q4_k_m").projector.read_bytes() == projector


def publish(hub, config):
    for part in [config.file, *config.parts.values()]:
        repo, name = (config.repo, part) if isinstance(part, str) else (part.repo, part.file)
        hub.repos.setdefault(repo, {})[name] = name.encode()


@pytest.fixture
def install(home, hub, library):
    def installing(model_id):
        publish(hub, (entry := Catalogue(home).find(model_id)).config)
        library.pull(entry, transfers.Progress())
        return entry

    return installing


@pytest.mark.parametrize("task", ["image", "edit", "animate", "video", "music"])
def test_the_one_pull_that_is_advised_is_enough(home, install, task):
    with pytest.raises(Unavailable) as missing:
        Catalogue(home).for_task(task, None, bool)
    entry = install(re.search(r"models pull (\S+)`", str(missing.value))[1])
    catalogue = Catalogue(home)
    assert catalogue.for_task(task, None, bool) == entry
    assert [model.id for model in catalogue.entries() if home.root / "models" in model.path.parents
            and model.installed] == [entry.id]  # fmt: skip


def test_parts_from_several_repositories_arrive_together_and_are_shared(home, hub, library, install):
    hub.corrupts = {"split_files/vae/flux2-vae.safetensors"}
    with pytest.raises(ApplianceError, match="damaged"):
        install("flux2-klein")
    assert stored(home) == []
    hub.corrupts = set()
    small = install("flux2-klein")
    hub.requests.clear()
    assert install("flux2-klein-q8").parts["vae"] == small.parts["vae"]
    assert not [path for path, _ in hub.requests if "vae" in path]
    assert {path.suffix for path in library.remove("flux2-klein")} == {".gguf"}
    assert len(library.remove("flux2-klein-q8")) == 3


def test_a_hosted_name_means_the_likest_model(home, install):
    for name in ("sdxl-turbo", "flux-schnell", "flux2-klein", "z-image-turbo", "qwen-image-edit"):
        install(name)
    catalogue = Catalogue(home)
    for task, name, expected in [
        ("image", "flux1-schnell-fp8", "flux-schnell"),
        ("image", "flux-1-dev", "flux-schnell"),
        ("image", "flux2_dev_fp8", "flux2-klein"),
        ("image", "z_image_turbo_bf16", "z-image-turbo"),
        ("image", "sdxl", "sdxl-turbo"),
        ("image", "gpt-image-1", "z-image-turbo"),
        ("edit", "qwen_image_edit_2511_fp8", "qwen-image-edit"),
        ("edit", "flux-1-kontext-dev", "flux2-klein"),
    ]:
        assert catalogue.for_task(task, name, bool).id == expected, name
    assert catalogue.for_task("image", "sdxl", "z-image-turbo".__eq__).id == "z-image-turbo"


def test_a_missing_back_end_is_named_before_the_download(home, hub, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "stable_diffusion_cpp", None)
    assert "--diffusion" in Catalogue(home).advice("image")
    with pytest.raises(ApplianceError, match="no repository"):
        commands.pull("flux2-klein", home=home.root)
    assert "run.py --diffusion" in capsys.readouterr().err


def test_the_owners_models_keep_names_that_the_catalogue_has_too(home, tmp_path):
    (tmp_path / "mine").touch()
    home.catalogue.write_text(f"""
        [models.z-image-turbo]
        backend = "diffusion"
        path = '{tmp_path / "mine"}'
        aliases = ["flux2-klein"]
        [models.qwen-image-edit]
        backend = "openai"
        url = "http://127.0.0.1:1"
    """)
    catalogue = Catalogue(home)
    assert catalogue.installed("flux2-klein").files == [tmp_path / "mine"]
    assert catalogue.installed("qwen-image-edit").config.options == {}
