"""Every accepted request ends, and one request's failure is not another's."""

import asyncio
from contextlib import closing

import pytest

from appliance.engine.engine import Engine
from appliance.engine.job import Job, Sampling
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.model import Model
from appliance.engine.prefixes.prefix_cache import ModelPrefixes, PrefixCache
from appliance.errors import ApplianceError, Unavailable
from appliance.system.scopes import everyone
from tests.engine.rig import generate
from tests.support.random_weights import tiny_models

pytestmark = [pytest.mark.anyio, pytest.mark.timeout(60)]

LONG = [*range(10, 300), tiny_models.END, 5, 6]
GREEDY = {"max_tokens": 12, "ignore_eos": True}


@pytest.fixture
def model():
    with closing(Model(tiny_models.path("window"))) as model:
        yield model


@pytest.fixture
def context(model):
    with closing(Context(model, ContextOptions(2048, 2, 32, threads=1))) as context:
        yield context


@pytest.fixture
def engine(model, context, tmp_path):
    with (
        closing(PrefixCache(tmp_path, 1 << 26, 0)) as store,
        closing(Engine(context, model.vocabulary, ModelPrefixes(store, "model"))) as engine,
    ):
        yield engine


def throw(*_):
    raise KeyError(586)


async def traffic(engine):
    """It shares, checkpoints, rewinds, saves and restores."""
    prompts = [LONG, [*LONG, 7], [9, *LONG], [8, *LONG], [*LONG[:-1], 8]]
    together = await asyncio.gather(*(generate(engine, prompt, **GREEDY) for prompt in prompts[:2]))
    return together + [await generate(engine, prompt, **GREEDY) for prompt in prompts[2:]]


@pytest.mark.parametrize(
    "call", ["launch", "collect", "share", "cut", "checkpoint", "rewind", "save", "restore", "earliest_cut"]
)
async def test_a_passing_fault_changes_no_reply(context, engine, call):
    expected = await traffic(engine)
    await asyncio.wrap_future(engine.forget())
    engine._prefixes.store.forget(everyone)
    setattr(context, call, lambda *_: (delattr(context, call), throw()))
    assert await traffic(engine) == expected
    assert call not in vars(context)
    assert engine.stats.failed_steps == (call != "save")


@pytest.mark.parametrize("call", ["share", "checkpoint", "rewind", "save", "restore", "earliest_cut"])
async def test_a_cache_that_always_fails_is_done_without(context, engine, call):
    expected = await traffic(engine)
    setattr(context, call, throw)
    engine._prefixes.store.forget(everyone)
    await asyncio.wrap_future(engine.forget())
    assert await traffic(engine) == expected
    delattr(context, call)


async def test_a_scheduler_that_makes_no_progress_falls_back_to_a_cold_decode(context, engine):
    expected = await traffic(engine)
    launch = context.launch
    # Refused for as long as two sequences are in a step, and nothing is ever paused to make room.
    context.launch = lambda chunks: len(chunks) == 1 and launch(chunks)
    engine._stepper.scheduler.make_room = lambda: True
    prompts = [[9, *LONG], [8, *LONG]]
    assert await asyncio.gather(*(generate(engine, p, **GREEDY) for p in prompts)) == expected[2:4]
    assert engine.stats.failed_steps == 1


@pytest.mark.parametrize("fault", ["advance", "take_forced", "step"])
async def test_only_the_request_at_fault_fails(context, engine, fault):
    class Grammar:
        complete = False
        advance = throw if fault == "advance" else lambda *_: True
        take_forced = throw if fault == "take_forced" else lambda *_: []

    expected, launch = await generate(engine, LONG, max_tokens=200, ignore_eos=True), context.launch
    context.launch = lambda chunks: throw() if any(c.tokens == [3, 3] for c in chunks) else launch(chunks)
    bystander = asyncio.ensure_future(generate(engine, LONG, max_tokens=200, ignore_eos=True))
    await asyncio.sleep(0)
    prompt = [3, 3] if fault == "step" else [4, 4]
    with pytest.raises(ApplianceError, match="The engine failed"):
        await anext(
            engine.generate(Job(prompt=prompt, sampling=Sampling(**GREEDY), key="", constraint=Grammar()))
        )
    assert await bystander == expected


async def test_a_context_beyond_use_ends_every_request_and_takes_no_more(context, engine):
    context.launch = throw
    for _ in range(2):
        outcomes = await asyncio.gather(
            *(generate(engine, LONG, **GREEDY) for _ in range(5)), return_exceptions=True
        )
        assert [type(outcome) for outcome in outcomes] == [Unavailable] * 5
    assert engine.broken
    await asyncio.wrap_future(engine.forget())
