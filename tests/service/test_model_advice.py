"""Choosing a model. The cards and the RAM are pretend ones, and the hub is a stand-in."""

from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from appliance.engine.hardware import machine, speed
from appliance.engine.hardware.machine import Machine
from appliance.models import hub_search
from appliance.models.catalogue import Catalogue
from appliance.models.library import Library
from appliance.service.models.model_advice import best_model
from appliance.store.database import Database
from appliance.store.settings import Settings
from tests.support import files
from tests.support.peers.hub import Hub

GIB = 1 << 30


@pytest.mark.parametrize(
    ("card", "ram", "bandwidth", "expected"),
    [
        (24, 32, 50, "qwen3.8-27b-ud-q4_k_m"),
        (16, 32, 50, "qwen3.6-35b-a3b-gguf-iq4xs"),
        (8, 32, 40, "qwen3.6-35b-a3b-gguf-iq4xs"),
        (8, 16, 40, "gpt-oss-20b-mxfp4"),
        (8, 8, 15, "qwen3.5-9b"),
        (4, 8, 30, "qwen3.5-4b"),
        (0, 16, 30, "qwen3.5-2b"),
        (0, 16, 5, "qwen3.5-2b"),
        (0, 3, 30, None),
    ],
)
def test_the_best_model_for_a_pc(home, monkeypatch, card, ram, bandwidth, expected):
    home.catalogue.write_text("search_other_apps = false")
    gpu = SimpleNamespace(name="GPU0", description="A card", kind="gpu", backend="Vulkan", shares_ram=False)
    gpu.memory = lambda: (card * GIB, card * GIB)
    monkeypatch.setattr(machine, "gpus", lambda: [gpu] if card else [])
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=ram * GIB))
    monkeypatch.setattr(speed, "ram_bandwidth", lambda _gauge: bandwidth * 1e9)
    best = best_model(Machine(home, Settings()), Catalogue(home).entries())
    assert (best and best.entry.id) == expected


@pytest.mark.parametrize(
    "name", ["gemma-4-12b-it-Q4_K_M.gguf", "gpt-oss-20b-mxfp4.gguf", "Qwen3.8-27B-UD-Q4_K_M.gguf"]
)
def test_a_copy_that_was_here_before_the_catalogue_listed_it_keeps_its_id(home, name):
    (path := home.folder("models") / name).write_bytes(files.starter().read_bytes()[:4096])
    home.catalogue.write_text(f'search_other_apps = false\ndefault = "{Path(name).stem.lower()}"')
    assert Catalogue(home).find(None).path == path


@pytest.fixture
def hub(monkeypatch):
    with Hub() as running:
        monkeypatch.setenv("HF_ENDPOINT", running.url)
        yield running


def test_a_repositorys_models_are_listed_whole_and_without_their_side_files(hub):
    hub.repos["a/b"] = {
        "Q8_0/b-Q8_0-00001-of-00002.gguf": b"1" * 5,
        "Q8_0/b-Q8_0-00002-of-00002.gguf": b"1" * 4,
        "b-F16-00001-of-00002.gguf": b"1",
        "b-Q4_K_M.gguf": b"1" * 6,
        "mmproj-F16.gguf": b"1",
        "README.md": b"1",
    }
    assert [*hub_search.quantizations("a/b").items()] == [
        ("b-Q4_K_M.gguf", 6),
        ("Q8_0/b-Q8_0-00001-of-00002.gguf", 9),
    ]


def test_another_publishers_file_of_a_listed_name_is_added_under_its_own(hub, home):
    hub.repos["Other/gemma"] = {"gemma-4-12b-it-Q4_K_M.gguf": b"1"}
    library = Library(home, database := Database(home.database))
    assert [library.add("Other/gemma") for _ in range(2)] == [["other/gemma-4-12b-it-q4_k_m"]] * 2
    database.close()
