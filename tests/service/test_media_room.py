"""A media job's memory is reserved, and its turn on the GPU is shared."""

import asyncio
from contextlib import ExitStack, asynccontextmanager, nullcontext
from types import SimpleNamespace

import pytest

from appliance.engine.hardware import machine
from appliance.engine.loading.loaded import LoadedModel
from appliance.engine.loading.pool import ModelPool
from appliance.media.generation.job_runner import JobRunner, MediaRequest
from appliance.models.catalogue import Catalogue
from appliance.store.settings import Settings
from appliance.system.lanes import working_for
from tests.support import files
from tests.system.test_lanes import for_key

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(
    ("megabytes", "wanted"),
    [(900, ["job", "freed", "model"]), (100, ["model", "job"])],
    ids=["crowded", "roomy"],
)
async def test_a_model_loads_beside_a_media_job_only_if_both_fit(home, monkeypatch, megabytes, wanted):
    monkeypatch.setattr(machine, "gpus", list)
    entry, order = Catalogue(home, str(files.starter()), 2048).find(None), []

    def load(fit):
        order.append("model")
        return LoadedModel(fit.entry, fit.placement(), None, ExitStack())

    async def free():
        order.append("freed")

    async def use():
        async with pool.lease(entry, "key"):
            pass

    pool = ModelPool(id, machine.Machine(home, Settings(ram_limit_mb=1000)), 1, load, lambda: entry)
    pool.free_media = free
    async with pool.making_room(megabytes << 20) as was_short:
        assert not was_short
        using = asyncio.create_task(use())
        while not (using.done() or pool._media_running._waiters):
            await asyncio.sleep(0.01)
        order.append("job")
    await using
    assert order == wanted


async def test_a_job_of_many_pictures_lets_another_key_in_after_each(monkeypatch):
    order, turns = [], []

    @asynccontextmanager
    async def make_room(_size):
        turns.append(working_for.get())
        yield False

    async def make(*_):
        order.append(working_for.get())
        await asyncio.sleep(0)
        return SimpleNamespace(path=None, used=frozenset(), notes=[])

    async def nothing(*_):
        return SimpleNamespace(mask=None)

    jobs = JobRunner(SimpleNamespace(scratch=nullcontext), None, make_room, "off")
    monkeypatch.setattr(jobs, "_backend", lambda _: SimpleNamespace(make=make))
    monkeypatch.setattr(jobs, "_params", nothing)
    monkeypatch.setattr(jobs, "keep", nothing)
    entry = SimpleNamespace(id="painter", size=1, config=SimpleNamespace(backend="diffusion", url=None))
    wanted = MediaRequest(task="image", prompt="A cat")
    made = await asyncio.gather(
        *(
            for_key(key, asyncio.create_task, jobs.make(key, entry, wanted.variations(count), print))
            for key, count in (("a", 4), ("b", 1))
        )
    )
    assert [len(assets) for assets, _ in made] == [4, 1]
    assert ("".join(order), "".join(turns)) == ("abaaa", "aba")
