import hashlib
import json
import re
import shutil
import sqlite3
import sys
from contextlib import closing

import gguf
import numpy as np
import pytest
from PIL import Image

from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError, ModelNotFound
from appliance.models import obstacles
from appliance.models.catalogue import Catalogue
from bootstrap import native
from tests.support.inputs.samples import uri
from tests.support.models import projectors
from tests.support.random_weights import random_models
from tests.support.server import Server, run

LIBRARY = "registry.ollama.ai/library"


@pytest.fixture
def user(tmp_path, monkeypatch):
    monkeypatch.setenv("APPLIANCE_BUILD_CACHE", str(native.cache_folder()))
    for name in ("OLLAMA_MODELS", "HF_HOME", "HF_HUB_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    (folder := tmp_path / "Zoë #1").mkdir()
    for name in ("HOME", "USERPROFILE", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(folder))
    return folder


@pytest.fixture
def create(tmp_path, user, monkeypatch):
    store = tmp_path / "ollama"
    (store / "blobs").mkdir(parents=True)
    monkeypatch.setenv("OLLAMA_MODELS", str(store))

    def create(name, **layers):
        listed = []
        for kind, given in layers.items():
            content = given.encode() if isinstance(given, str) else given.read_bytes()
            digest = hashlib.sha256(content).hexdigest()
            (store / "blobs" / f"sha256-{digest}").write_bytes(content)
            listed.append({"mediaType": f"application/vnd.ollama.image.{kind}", "digest": f"sha256:{digest}"})
        manifest = store / "manifests" / name
        manifest.parent.mkdir(parents=True, exist_ok=True)
        manifest.write_text(json.dumps({"layers": listed or None}))

    create.store = store
    return create


def stub(path, architecture, keys=None, tensors=("token_embd.weight",), vocabulary=True, shapes=None):
    """A GGUF file with only these keys and names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    writer = gguf.GGUFWriter(path, architecture)
    for key, value in (keys or {}).items():
        writer.add_key_value(key, value, gguf.GGUFValueType.get_type(value))
    if vocabulary:
        writer.add_tokenizer_model("gpt2")
    for name in tensors:
        writer.add_tensor(name, np.zeros((shapes or {}).get(name, 8), np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def chat_models(home):
    return {entry.id for entry in Catalogue(home).able("chat")} - {"smollm2-135m-instruct"}


def test_a_model_is_asked_for_as_in_ollama(home, create):
    create("registry.ollama.ai/library/plain/latest", model="plain")
    create("registry.ollama.ai/another/plain/latest", model="another's")
    create("registry.ollama.ai/someone/tuned/q8", model="tuned")
    create("hf.co/someone/Thing-GGUF/Q8_0", model="thing")
    create("registry.ollama.ai/library/qwen3.5/4b", model="qwen")
    catalogue = Catalogue(home)
    names = {
        "plain": ["plain", "plain:latest", "library/plain", "registry.ollama.ai/library/plain:latest"],
        "another's": ["another/plain", "another/plain:latest"],
        "tuned": ["tuned:q8", "someone/tuned:q8"],
        "thing": ["thing-gguf:q8_0", "hf.co/someone/Thing-GGUF:Q8_0"],
        "qwen": ["qwen3.5:4b"],
    }
    for weights, spellings in names.items():
        assert {catalogue.installed(name).path.read_text() for name in spellings} == {weights}
    assert not any(map(catalogue.knows, ["tuned", "stranger/tuned:q8", "plain:q8"]))
    assert catalogue.find("qwen3.5:9b").id == "qwen3.5-9b"


def test_a_model_keeps_its_other_layers(home, create):
    create("registry.ollama.ai/library/plain/latest", model="weights")
    create("registry.ollama.ai/library/pirate/latest", model="weights", system="Say arr.", adapter="accent")
    plain, pirate = map(Catalogue(home).installed, ["plain", "pirate"])
    assert (plain.config.system_prompt, plain.adapter_files) == ("", [])
    assert (pirate.config.system_prompt, pirate.adapter_files[0].read_text()) == ("Say arr.", "accent")
    home.catalogue.write_text(f"[models.'pirate:latest']\npath = '{pirate.path}'")
    assert Catalogue(home).installed("pirate").adapter_files == pirate.adapter_files
    home.catalogue.write_text('[models."pirate:latest"]\nsystem_prompt = "Be polite."')
    assert Catalogue(home).installed("pirate").config.system_prompt == "Be polite."


@pytest.mark.thorough
def test_a_model_with_a_projector_layer_sees(home, create, tmp_path):
    create(f"{LIBRARY}/seer/1b", model=random_models.hybrid(), projector=projectors.projector(64, "qwen"))
    create(f"{LIBRARY}/gpt-oss/20b", model=stub(tmp_path / "a", "gptoss"))
    Image.new("RGB", (64, 64), "red").save(picture := tmp_path / "red.png")
    part = {"type": "image_url", "image_url": {"url": uri(picture.read_bytes())}}
    with Server(home.root, OLLAMA_MODELS=str(create.store)) as server:
        body = {"model": "seer:1b", "max_tokens": 1, "messages": [{"role": "user", "content": [part]}]}
        assert server.http.post("/v1/chat/completions", json=body).status_code == 200
        refused = server.http.post("/v1/chat/completions", json=body | {"model": "gpt-oss:20b"})
        assert (refused.status_code, "Ollama's own layout" in refused.text) == (404, True)
        assert "gpt-oss:20b" not in server.http.get("/v1/models").text + server.http.get("/api/tags").text
    listing = run("models", "list", home=home.root, OLLAMA_MODELS=str(create.store))
    assert re.search(r"gpt-oss:20b .* unusable", listing.stdout)
    assert "appliance models pull" in listing.stderr


@pytest.mark.parametrize(
    ("architecture", "keys", "tensor"),
    [
        ("gptoss", {}, "token_embd.weight"),
        ("qwen35", {"qwen35.rope.dimension_sections": [11, 11, 10]}, "token_embd.weight"),
        ("qwen3vl", {}, "token_embd.weight"),
        ("gemma3", {}, "token_embd.weight"),
        ("gemma3", {"gemma3.attention.layer_norm_rms_epsilon": 1e-6}, "v.blk.0.attn_q.weight"),
        ("gemma4", {}, "a.conv1d.0.weight"),
        ("mistral3", {}, "mm.linear_1.weight"),
        ("qwen3next", {}, "blk.0.ssm_dt"),
        ("bert", {"tokenizer.ggml.precompiled_charsmap": ["A"] * 2000}, "token_embd.weight"),
    ],
)
def test_a_file_in_ollamas_own_layout_is_not_offered(home, create, tmp_path, architecture, keys, tensor):
    create(f"{LIBRARY}/theirs/latest", model=stub(tmp_path / "a", architecture, keys, [tensor]))
    assert chat_models(home) == set()
    with pytest.raises(ModelNotFound, match=r"Ollama's own layout.*appliance models pull OWNER/REPO"):
        Catalogue(home).installed("theirs")


@pytest.mark.parametrize(("rows", "offered"), [(4, {"theirs:latest"}), (6, set())])
def test_gemma_3n_is_offered_only_if_its_two_embeddings_agree(home, create, tmp_path, rows, offered):
    tensors = ["token_embd.weight", "per_layer_token_embd.weight"]
    model = stub(
        tmp_path / "a", "gemma3n", tensors=tensors, shapes={tensors[0]: (rows, 8), tensors[1]: (4, 16)}
    )
    create(f"{LIBRARY}/theirs/latest", model=model)
    assert chat_models(home) == offered


def test_the_engine_does_not_know_ollamas_own_architectures(tmp_path):
    for architecture in obstacles._OLLAMAS_ARCHITECTURES:
        with pytest.raises(ApplianceError, match="unknown model architecture"):
            Model(stub(tmp_path / "a", architecture))


def test_the_model_that_is_advised_answers_to_ollamas_name(home, create, tmp_path):
    sections = {"qwen35.rope.dimension_sections": [11, 11, 10]}
    create(f"{LIBRARY}/qwen3.5/9b", model=stub(tmp_path / "a", "qwen35", sections))
    with pytest.raises(ModelNotFound, match=r"`appliance models pull qwen3\.5-9b`"):
        Catalogue(home).installed("qwen3.5:9b")
    stub(Catalogue(home).find("qwen3.5-9b").path, "qwen35", {"qwen35.rope.dimension_sections": [1, 1, 1, 0]})
    assert Catalogue(home).installed("qwen3.5:9b").id == "qwen3.5-9b"


def test_a_model_without_weights_to_serve_says_why(home, create, user):
    create(f"{LIBRARY}/big/cloud")
    create(f"{LIBRARY}/apple/mlx", tensor="numbers")
    create(f"{LIBRARY}/torn/latest", model="weights", adapter="lost")
    (create.store / "blobs" / f"sha256-{hashlib.sha256(b'lost').hexdigest()}").unlink()
    (folder := user / ".lmstudio/models/lab/Fruit-MLX-4bit").mkdir(parents=True)
    for name in ("config.json", "model.safetensors"):
        (folder / name).touch()
    reasons = {"big:cloud": "cloud", "apple:mlx": "safetensors", "torn": "adapter", "fruit-mlx-4bit": "MLX"}
    for name, reason in reasons.items():
        with pytest.raises(ModelNotFound, match=f"{reason}.*models pull"):
            Catalogue(home).installed(name)
    assert chat_models(home) == set()


def test_a_layer_that_cannot_be_used_is_named(home, create, tmp_path):
    plain = stub(tmp_path / "a", "llama")
    old = stub(tmp_path / "b", "clip", {"clip.has_vision_encoder": True}, vocabulary=False)
    create(f"{LIBRARY}/old/latest", model=plain, projector=old, template="{{ .Prompt }}")
    own = stub(tmp_path / "c", "llama", {"tokenizer.chat_template": "{{ messages }}"})
    create(f"{LIBRARY}/new/latest", model=own, template="{{ .Prompt }}")
    old, new = map(Catalogue(home).installed, ["old", "new"])
    assert (old.projector, new.warning) == (None, "")
    assert "without Ollama's projector and template" in old.warning


def test_the_folder_that_is_set_in_ollamas_app_is_found(home, create, user, monkeypatch):
    create(f"{LIBRARY}/moved/latest", model="weights")
    monkeypatch.delenv("OLLAMA_MODELS")
    places = {"win32": "Ollama", "darwin": "Library/Application Support/Ollama"}
    (folder := user / places.get(sys.platform, ".ollama")).mkdir(parents=True)
    with closing(sqlite3.connect(folder / "db.sqlite", isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("CREATE TABLE settings AS SELECT ? AS models", [str(create.store)])
        assert chat_models(home) == {"moved:latest"}
    assert chat_models(home) == {"moved:latest"}
    assert [path.name for path in folder.iterdir()] == ["db.sqlite"]
    (folder / "db.sqlite").write_text("damaged")
    assert chat_models(home) == set()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_lm_studios_moved_folders_are_found(home, user, tmp_path, encoding):
    moved, downloads = tmp_path / "Stüdio", tmp_path / "D drive"
    stub(moved / "models/lab/a/First.gguf", "llama")
    (folder := downloads / "lab/b").mkdir(parents=True)
    shutil.copyfile(random_models.hybrid(), folder / "Second.gguf")
    shutil.copyfile(projectors.projector(64, "qwen"), folder / "mmproj-Second.gguf")
    (user / ".lmstudio-home-pointer").write_text(f"{moved}\r\n", encoding)
    (moved / "settings.json").write_text(json.dumps({"downloadsFolder": str(downloads)}), encoding)
    assert chat_models(home) == {"first", "second"}
    assert Catalogue(home).installed("second").senses == ["image"]
    (moved / "settings.json").write_text('{"downloadsFolder": null}')
    assert chat_models(home) == {"first"}


def test_only_language_models_are_listed(home, user):
    cache = user / ".cache/huggingface/hub/models--lab--x/snapshots/1"
    stub(cache / "flux.gguf", "flux", vocabulary=False)
    (cache / "bare.gguf").write_bytes(b"GGUF\3" + bytes(19))  # as stable-diffusion.cpp converts: no keys
    stub(cache / "umt5.gguf", "t5encoder")
    stub(cache / "vision.gguf", "clip", vocabulary=False)
    stub(cache / "accent.gguf", "llama", {"general.type": "adapter"}, vocabulary=False)
    stub(cache / "singer.gguf", "qwen3", {"qwen3.classifier_free_guidance": True})
    stub(cache / "talker.gguf", "llama")
    assert [entry.id for entry in Catalogue(home).entries() if entry.path.parent == cache] == ["talker"]
    home.catalogue.write_text(
        f"[models.flux]\nbackend = 'diffusion'\n[models.t5]\npath = '{cache}/umt5.gguf'"
    )
    assert Catalogue(home).for_task("image", None, bool).path == cache / "flux.gguf"
    assert chat_models(home) == {"talker"}
    with pytest.raises(ModelNotFound, match="text encoder"):
        Catalogue(home).installed("t5")
