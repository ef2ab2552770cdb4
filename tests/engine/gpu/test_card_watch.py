"""Other programs take video memory, and give it back. The pool and the fit are real; the clock is ours."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from appliance.engine.loading.card_watch import CardWatch
from appliance.store.settings import Settings
from tests.engine.fit.fit_table import GIB
from tests.engine.fit.test_machine import Pc, chat

pytestmark = pytest.mark.anyio


class GamingPc(Pc):
    def __init__(self, home, monkeypatch, model, card=12):
        super().__init__(home, monkeypatch, card, model)
        self.model, self.others, self.unplanned, self.now = model, 0, 0, time.monotonic()
        self.stats = SimpleNamespace(cells_used=0)
        self.watch = CardWatch(self.pool, Settings(), lambda: self.now)

    def memory(self):
        free, total = super().memory()
        return max(free - int(self.others * GIB) - self.unplanned * bool(self.held), 0), total

    def load(self, fit):
        loaded = super().load(fit)
        loaded.engine = SimpleNamespace(stats=self.stats)
        return loaded

    @property
    def plan(self):
        return self.held[self.model.id]

    async def wait(self, seconds, others=None):
        """Returns how many reloads there were."""
        self.others, before = self.others if others is None else others, len(self.loads)
        for _ in range(seconds // 3):
            self.now += 3
            await self.watch.look()
        return len(self.loads) - before


@pytest.fixture
async def pc(home, monkeypatch):
    pc = GamingPc(home, monkeypatch, chat("Qwen3.6 35B A3B"))
    await pc.use(pc.model)
    return pc


async def test_the_plan_shrinks_within_seconds_and_grows_back_after_a_minute(pc):
    first = pc.plan
    assert await pc.wait(9, others=5) == 1
    assert pc.memory()[0] >= GIB
    assert await pc.wait(600) == 0
    assert await pc.wait(54, others=0) == 0
    assert await pc.wait(12) == 1
    assert pc.plan.device_bytes == first.device_bytes


async def test_a_flutter_or_a_moment_changes_nothing(pc):
    for _ in range(20):
        assert await pc.wait(30, others=0.3) + await pc.wait(3, others=6) + await pc.wait(30, others=0) == 0


async def test_a_program_that_comes_and_goes_is_soon_left_its_room(pc):
    reloads = [await pc.wait(90, others=5) + await pc.wait(90, others=0) for _ in range(20)]
    assert (sum(reloads), sum(reloads[2:])) == (3, 0)


async def test_memory_of_our_own_that_the_plan_missed_is_not_chased(pc):
    reloads = 0
    for _ in range(120):
        pc.unplanned = GIB  # as a driver's pools grow with use
        if await pc.wait(30):
            reloads += 1
        pc.pool.residents[pc.model.id].free_when_planned = {"GPU0": pc.memory()[0] + GIB}
    assert reloads <= 5


async def test_a_model_that_loaded_beside_a_game_moves_to_the_card(home, monkeypatch):
    pc = GamingPc(home, monkeypatch, chat("Qwen3.5 9B"))
    pc.others = 11.5
    await pc.use(pc.model)
    assert not pc.plan.layers
    assert await pc.wait(70, others=0) == 1
    assert not pc.plan.cpu_layers


async def test_a_long_conversation_keeps_its_room(home, monkeypatch):
    pc = GamingPc(home, monkeypatch, chat("Llama 3.1 8B"), card=16)
    await pc.use(pc.model)
    pc.stats.cells_used = 25_000
    assert await pc.wait(9, others=9) == 1
    assert pc.plan.context >= 50_000


async def test_a_running_request_ends_first_and_a_new_one_waits(pc):
    async def ask():
        async with pc.pool.lease(pc.model, "other") as model:
            return model.placement

    async with pc.pool.lease(pc.model, "key") as running:
        shrinking = asyncio.create_task(pc.wait(9, others=5))
        while not pc.pool.leaving:
            assert not shrinking.done()
            await asyncio.sleep(0.001)
        waiting = asyncio.create_task(ask())
        await asyncio.sleep(0.05)
        assert (pc.plan, waiting.done()) == (running.placement, False)
    assert await shrinking == 1
    assert await waiting == pc.plan != running.placement


async def test_it_grows_only_between_requests(pc):
    await pc.wait(9, others=5)
    async with pc.pool.lease(pc.model, "key"):
        assert await pc.wait(300, others=0) == 0
    assert await pc.wait(3) == 1


@pytest.mark.parametrize(
    ("card", "name"), [(8, "Qwen3.5 9B"), (8, "Llama 3.1 8B"), (6, "Qwen3.5 4B"), (24, "Qwen3.5 4B")]
)
async def test_saved_prompts_suit_the_cpu_in_game_mode_and_the_card_after_it(home, monkeypatch, card, name):
    pc = GamingPc(home, monkeypatch, chat(name), card)
    kinds = []
    for cpu_only in (False, True, False):
        async with pc.pool.lease(pc.model, "key", cpu_only=cpu_only) as model:
            kinds.append((model.placement.kv_type, model.placement.mtp))
        await pc.pool.unload()
    assert len(set(kinds)) == 1
