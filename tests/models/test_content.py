"""A model is known by what its files hold, and not by their names."""

import shutil
from pathlib import Path

import gguf
import numpy as np
import pytest

from appliance.cli.managing import models as commands
from appliance.errors import ApplianceError
from appliance.media.input.transcription import whisper
from appliance.models.catalogue import Catalogue
from appliance.store.reserve import reserve_file
from tests.support import files
from tests.support.hosts.small_disk import on_small_disk, small_disk
from tests.support.peers.hub import Hub
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer

NAME = "tiny-Q4_K_M.gguf"


def model(folder, value=0.0, rows=64, architecture="llama", **numbers):
    writer = gguf.GGUFWriter(path := folder / "made", architecture)
    for key, number in numbers.items():
        writer.add_uint32(f"{architecture}.{key}", number)
    writer.add_tokenizer_model("llama")
    for name in ("blk.0.attn_q.weight", "output.weight"):
        writer.add_tensor(name, np.full((rows, 64), value, np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path.read_bytes()


@pytest.fixture
def hub(monkeypatch, tmp_path, home):
    with Hub() as running:
        running.repos["lab/tiny"] = {NAME: model(tmp_path)}
        monkeypatch.setenv("HF_ENDPOINT", running.url)
        yield running
    reserve_file(home.root).unlink(missing_ok=True)


def pull(home, **options):
    commands.pull("lab/tiny", home=home.root, **options)
    return next(entry for entry in Catalogue(home).entries() if entry.config.repo == "lab/tiny")


def downloads(hub):
    return sum(path.startswith("/storage") for path, _ in hub.requests)


@pytest.mark.parametrize("is_same", [True, False])
def test_another_programs_file_is_adopted_only_with_the_same_content(
    home, hub, tmp_path, monkeypatch, is_same
):
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    (theirs := tmp_path / ".lmstudio/models/other/tiny" / NAME).parent.mkdir(parents=True)
    theirs.write_bytes(content := model(tmp_path, 0 if is_same else 1))
    entry = pull(home, default=True)
    assert entry.path.read_bytes() == hub.repos["lab/tiny"][NAME]
    assert (entry.path == theirs, downloads(hub)) == (is_same, not is_same)
    assert (Catalogue(home).find(None), theirs.read_bytes()) == (entry, content)


DAMAGE = {
    "empty": lambda data: b"",
    "cut early": lambda data: data[:1000],
    "cut in the last tensor": lambda data: data[:-1000],
    "one byte": lambda data: data[:-1] + b"x",
    "overwritten": lambda data: b"x" * 2 * len(data),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_download_is_repaired_by_pull_and_taken_by_remove(home, hub, damage):
    entry, whole = pull(home), hub.repos["lab/tiny"][NAME]
    pull(home)
    assert downloads(hub) == 1
    entry.path.write_bytes(DAMAGE[damage](whole))
    assert pull(home).path.read_bytes() == whole
    entry.path.write_bytes(DAMAGE[damage](whole))
    commands.remove(entry.id, home=home.root)
    assert [path.name for path in entry.path.parent.iterdir() if path.name != ".lock"] == []


def test_the_owners_smaller_model_in_its_place_is_kept(home, hub, tmp_path):
    entry = pull(home)
    entry.path.write_bytes(own := model(tmp_path, rows=8))
    with pytest.raises(ApplianceError, match="Move it away"):
        pull(home)
    commands.remove(entry.id, home=home.root)
    assert entry.path.read_bytes() == own


@pytest.mark.parametrize("installed", [True, False])
def test_a_draft_is_not_removed(home, hub, installed):
    entry, user = pull(home), files.starter() if installed else home.root / "absent.gguf"
    listed = f"{home.catalogue.read_text()}\n[models.big]\npath = '{user}'\ndraft = '{entry.id}'\n"
    home.catalogue.write_text(listed)
    with pytest.raises(ApplianceError, match="draft"):
        commands.remove(entry.id, home=home.root)
    assert (entry.installed, home.catalogue.read_text()) == (True, listed)


def test_a_file_that_is_held_open_keeps_the_rest_too(home, hub, monkeypatch):
    hub.repos["lab/tiny"]["mmproj-F16.gguf"] = b"eyes"
    entry, replace = pull(home), Path.replace

    def held(path, target):
        if path == entry.path:
            raise OSError(16, "It is in use")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", held)
    with pytest.raises(ApplianceError, match="open in another program"):
        commands.remove(entry.id, home=home.root)
    assert Catalogue(home).installed(entry.id).projector.read_bytes() == b"eyes"


@pytest.mark.posix
@pytest.mark.thorough
@on_small_disk
def test_remove_makes_room_on_a_full_disk(tmp_path, hub, monkeypatch):
    monkeypatch.setattr("appliance.models.hub._SPARE_BYTES", 0)  # more than the whole disk has
    disk = small_disk()
    entry = pull(disk.home, default=True)
    disk.fill()
    commands.remove(entry.id, home=disk.home.root)
    assert (entry.path.exists(), Catalogue(disk.home).knows(entry.id)) == (False, False)


@pytest.mark.parametrize("kind", ["eagle3", "dflash", "no model"])
def test_what_cannot_chat_is_refused_as_the_default(home, hub, tmp_path, kind):
    hub.repos["lab/tiny"][NAME] = b"<html>" if kind == "no model" else model(tmp_path, architecture=kind)
    with pytest.raises(ApplianceError, match="cannot chat, so it was not made the default"):
        pull(home, default=True)
    assert Catalogue(home).find(None).config.starter


def test_an_embedding_model_is_the_default_only_for_that(home, hub, tmp_path, capsys):
    hub.repos["lab/tiny"][NAME] = model(tmp_path, architecture="bert", pooling_type=1)
    entry = pull(home, default=True)
    assert "is the default for embedding." in capsys.readouterr().out
    assert Catalogue(home).find(None).config.starter
    assert Catalogue(home).for_task("embedding", None, bool) == entry


def test_a_replaced_file_is_loaded_anew(home, tmp_path):
    path = shutil.copyfile(files.starter(), tmp_path / "mine.gguf")
    with ScriptedServer(home.root, path) as server:

        def vocabulary():
            server.will_say("Hi.")
            server.chat(max_tokens=1)
            return server.vocabulary

        first = vocabulary()
        assert vocabulary() is first
        size = first.size
        shutil.copyfile(random_models.hybrid(), path)
        assert vocabulary().size != size
    path.unlink()


@pytest.mark.thorough
def test_a_replaced_whisper_is_loaded_anew(home, tmp_path):
    folder = shutil.copytree(files.whisper(), tmp_path / "whisper")
    home.catalogue.write_text(f"[models.ears]\nbackend = 'whisper'\npath = '{folder}'")
    entry = Catalogue(home).find("ears")
    whisper.load(entry, True)
    entry.path.write_bytes(b"damaged")
    with pytest.raises(ApplianceError, match="Cannot load the Whisper model"):
        whisper.load(entry, True)
