"""Sharing a machine: between models, and with the prompt cache. The card and the RAM are pretend ones."""

import math
import os
import re
import struct
from dataclasses import dataclass, field
from types import SimpleNamespace

import psutil
import pytest

from appliance.engine.hardware import machine
from appliance.engine.hardware.machine import Machine
from appliance.engine.loading.pool import ModelPool
from appliance.engine.prefixes.identity import state_identity
from appliance.engine.rates import UNMEASURED
from appliance.models.config import ModelConfig
from appliance.store.settings import Settings
from appliance.system import cores
from tests.engine.fit.fit_table import CARDS, GIB, MODELS, Popular
from tests.support.hosts.pretend_cards import PretendCards
from tests.support.models import shapes
from tests.support.server import Server

pytestmark = pytest.mark.anyio


def encoder(layers, width, size_gb):
    shape = shapes.llama(layers, width, 4 * width, width // 128, width // 128, 30_528)
    shape.hyperparameters.update({"attention.causal": False, "context_length": 8192})
    return Popular(shape, 0, size_gb)


@dataclass
class Entry:
    """A model whose file is only a header."""

    id: str
    model: Popular
    tasks: tuple = ("chat",)
    config: ModelConfig = field(default_factory=ModelConfig)
    draft = projector = None
    installed, fingerprint, files = True, "", ()

    @property
    def size(self):
        return self.model.size_gb * 1e9

    def header(self):
        return self.model.shape.header(self.model.size_gb)

    def tensor_bytes(self):
        return self.header().tensor_bytes

    def versions(self):
        return []


EMBEDDER = Entry("embedder", encoder(12, 768, 0.15), ("embedding",))
RERANKER = Entry("reranker", encoder(24, 1024, 0.64), ("rerank",))


class Pc:
    """With one card. As on Linux, mapped weights count as available RAM."""

    name, description, kind, backend, shares_ram = "GPU0", "a card", "gpu", "CUDA", False

    def __init__(self, home, monkeypatch, card, default, ram=32, **settings):
        self.card, self.ram, self.loads, self.held = card * GIB, ram * GIB, [], {}
        monkeypatch.setattr(machine, "gpus", lambda: [self] if card else [])
        monkeypatch.setattr(psutil, "virtual_memory", self.virtual_memory)
        self.machine = Machine(home, Settings(**settings))
        self.machine.gauge.for_model = lambda *_, **__: UNMEASURED
        self.pool = ModelPool(lambda model: model, self.machine, 8, self.load, lambda: default)

    def memory(self):
        return self.card - sum(p.device_bytes.get("GPU0", 0) for p in self.held.values()), self.card

    def virtual_memory(self):
        used = sum(p.ram_bytes - p.mapped_bytes for p in self.held.values())
        return SimpleNamespace(total=self.ram, available=self.ram - 2 * GIB - used)

    def load(self, fit):
        self.loads.append(name := fit.entry.id)
        self.held[name] = fit.placement()
        return SimpleNamespace(placement=self.held[name], broken=False, close=lambda: self.held.pop(name))

    async def use(self, *entries):
        for entry in entries:
            async with self.pool.lease(entry, "key"):
                pass

    def cache_bytes(self):
        return self.machine.ram_cache_bytes(self.pool.placements())


def chat(name, **config):
    return Entry(name, MODELS[name], config=ModelConfig(**config))


@pytest.mark.parametrize("card", [0, *CARDS])
@pytest.mark.parametrize("name", ["Llama 3.1 8B", "Gemma 3 12B", "Qwen3.6 27B", "Qwen3.6 35B A3B"])
@pytest.mark.parametrize("chat_first", [True, False])
async def test_searching_documents_loads_each_model_once(home, monkeypatch, name, card, chat_first):
    pc = Pc(home, monkeypatch, card, model := chat(name))
    alone = pc.machine.fit(model).placement()
    await pc.use(*[model] * chat_first, *[EMBEDDER, RERANKER, model] * 3)
    assert sorted(pc.loads) == sorted([name, "embedder", "reranker"])
    assert (pc.held[name].layers, pc.held[name].context) == (alone.layers, alone.context)
    assert pc.held[name].cpu_expert_layers == alone.cpu_expert_layers


async def test_a_small_model_uses_what_is_left_of_a_card(home, monkeypatch):
    pc = Pc(home, monkeypatch, 24, chat("Qwen3.5 9B"))
    await pc.use(EMBEDDER)
    assert pc.held["embedder"].cpu_layers == 0


async def test_only_a_model_that_is_in_the_way_is_evicted(home, monkeypatch):
    pc = Pc(home, monkeypatch, 12, experts := chat("Qwen3.6 35B A3B"), ram=64)
    await pc.use(chat("Qwen3.5 4B", gpu_layers=0), chat("Qwen3.5 9B"), experts)
    assert list(pc.held) == ["Qwen3.5 4B", "Qwen3.6 35B A3B"]


async def test_idle_slots_are_not_worth_an_eviction(home, monkeypatch):
    pc = Pc(home, monkeypatch, 16, first := chat("Qwen3.5 4B"))
    await pc.use(first, chat("Qwen3.5 9B"))
    assert (len(pc.held), pc.held["Qwen3.5 9B"].parallel < 8) == (2, True)


async def test_the_prompt_cache_has_what_the_models_leave(home, monkeypatch):
    pc = Pc(home, monkeypatch, 0, model := chat("Qwen3.6 35B A3B"), ram=24)
    assert pc.cache_bytes() == 6 * GIB
    await pc.use(model)
    assert 0 < pc.cache_bytes() <= 20.5 * GIB - pc.held[model.id].total_ram
    await pc.pool.unload()
    assert pc.cache_bytes() == 6 * GIB


async def test_what_the_cache_holds_is_budget_for_a_model(home, monkeypatch):
    pc = Pc(home, monkeypatch, 0, model := chat("Qwen3.5 9B"))
    before = pc.machine.fit(model).budget.ram
    pc.machine.cached_bytes = lambda: GIB
    assert pc.machine.fit(model).budget.ram == before + GIB


async def test_a_stated_cache_is_kept_and_counted(home, monkeypatch):
    pc = Pc(home, monkeypatch, 0, model := chat("Llama 3.1 8B"), ram=16, ram_cache_mb=6144, disk_cache_mb=0)
    await pc.use(model)
    assert (pc.cache_bytes(), pc.machine.disk_cache_bytes()) == (6 * GIB, 0)
    assert pc.held[model.id].total_ram <= 7 * GIB


def test_only_performance_cores_count(tmp_path):
    """An i9-13900K has eight with two threads each, and sixteen efficiency cores."""
    (tmp_path / "cpu_core").mkdir()
    (tmp_path / "cpu_core" / "cpus").write_text("0-15\n")
    for cpu in range(16):
        (topology := tmp_path / f"system/cpu/cpu{cpu}/topology").mkdir(parents=True)
        (topology / "thread_siblings_list").write_text(f"{cpu & ~1}-{cpu | 1}\n")
    assert [cores.on_linux(tmp_path, set(cpus)) for cpus in (range(32), range(4), [20])] == [8, 2, 0]
    records = [struct.pack("<IIBB38x", 0, 48, fast, fast) for fast in [1] * 8 + [0] * 16]
    assert [cores.on_windows(b"".join(part)) for part in (records, records[8:], [])] == [8, 16, 0]
    assert 1 <= cores.default_threads() <= cores.physical_cores()


@pytest.mark.parametrize("settings", [{}, {"ram_cache_mb": 4096}], ids=["default", "stated cache"])
@pytest.mark.parametrize(("lost_mib", "kv_type"), [(400, "f16"), (1400, "q8_0")])
async def test_a_reload_keeps_the_kv_type_of_saved_prompts_unless_ram_is_short(
    home, monkeypatch, lost_mib, kv_type, settings
):
    model = chat("Qwen3.6 35B A3B", speculate=False)
    pc = Pc(home, monkeypatch, 0, model, ram=20, **settings)
    while ((first := pc.machine.fit(model).placement()).kv_type, first.context) != ("f16", 65536):
        pc.ram += 64 << 20
    pc.ram -= lost_mib << 20
    assert pc.machine.fit(model).placement().kv_type == "q8_0"
    pc.machine.saved_states = lambda: ["another model's", state_identity(model, "f16", first.context, False)]
    await pc.use(model)
    assert pc.held[model.id].kv_type == kv_type
    assert pc.held[model.id].total_ram <= pc.ram - 3 * GIB - (settings.get("ram_cache_mb", 0) << 20)


@pytest.mark.thorough
def test_a_restart_finds_the_plan_that_its_saved_prompts_belong_to(home):
    def ask(config):
        home.catalogue.write_text(f"[models.smollm2-135m-instruct]\n{config}")
        with Server(home.root, "--ctx", 2048) as server:
            reply = server.post(messages=[{"role": "user", "content": "Count. " * 300}], max_tokens=1).json()
            return server.banner, reply["usage"]["prompt_tokens_details"]["cached_tokens"]

    ask('kv_type = "q8_0"')
    banner, cached = ask("")
    assert ("q8_0 KV" in banner, cached > 500) == (True, True)


@pytest.mark.parametrize(
    ("system", "backend", "gib"), [("linux", "CUDA", None), ("linux", "Vulkan", 16), ("win32", "CUDA", 16)]
)
def test_only_cuda_on_linux_pins_any_amount(home, monkeypatch, system, backend, gib):
    pc = Pc(home, monkeypatch, 12, model := chat("Qwen3.6 35B A3B"), ram=40)
    pc.backend = backend
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform=system))
    given = pc.machine.fit(model).budget
    assert (given.pinnable, given.maps_whole_files) == ((gib or math.inf) * GIB, system == "win32")


@pytest.mark.parametrize(
    ("card", "owners", "is_set"), [(12, None, True), (24, None, False), (12, "7", False)]
)
def test_the_default_models_threshold_for_uploads_is_set_for_the_drivers(
    home, monkeypatch, card, owners, is_set
):
    pc = Pc(home, monkeypatch, card, model := chat("Qwen3.6 35B A3B", expert_cache_mb=0))
    monkeypatch.setattr(os, "environ", {machine.UPLOAD_FROM: owners} if owners else {})
    pc.machine.choose_upload_threshold(model, [pc])
    expected = str(pc.machine.alone(model).placement().upload_from) if is_set else owners
    assert os.environ.get(machine.UPLOAD_FROM) == expected


@pytest.mark.posix
@pytest.mark.thorough
def test_a_server_measures_its_card_sets_the_threshold_and_says_the_speed(home, tmp_path):
    path = shapes.llama(5, 2048, 8192, 16, 4, 1000).write_zeros(tmp_path / "zeros.gguf")
    home.catalogue.write_text(
        f"default = 'mine'\n[models.mine]\npath = '{path}'\ngpu_layers = 3\ncontext = 512"
    )
    with Server(home.root, **PretendCards(tmp_path / "engine", "CUDA").variables) as server:
        assert re.search(r"3 of 6 layers on CUDA0, .* it should write about \d", server.banner)
    log = home.log.read_text("utf-8")
    assert (
        log.index("Measured CUDA0") < log.index("sent to the card for batches of") < log.index("Loaded mine")
    )
