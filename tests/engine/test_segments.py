"""Pictures and sound through the real mtmd, on each kind of memory."""

import asyncio
import ctypes
from contextlib import closing

import llama_cpp
import numpy as np
import pytest

from appliance.engine.drafting.speculator import Speculator
from appliance.engine.job import lag_of
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.projector import Projector, mtmd_bindings
from appliance.engine.prefixes.prefix_cache import ModelPrefixes, PrefixCache
from tests.support.inputs import samples
from tests.support.models import projectors

pytestmark = pytest.mark.anyio


@pytest.fixture(scope="module")
def projector(rig):
    parts = ("qwen", "ears") if rig.kind == "hybrid" else ("gemma",)
    path = projectors.projector(rig.model.vector_size, *parts)
    with closing(Projector(path, rig.model, None, 2, 512)) as projector:
        yield projector


@pytest.fixture
def see(projector):
    def see(seed):
        parts = projector.read(samples.noise(seed))
        return [item for part in parts for item in (part if isinstance(part, list) else [part])]

    return see


def length(prompt):
    return sum(1 if isinstance(part, int) else len(part.tokens) for part in prompt)


async def test_it_agrees_with_mtmds_own_helper(rig, projector, see):
    before, after, reply = " the river", " a stone sings", rig.text(3, 1)
    tokenize, mtmd, pixels = rig.model.vocabulary.tokenize, mtmd_bindings(), samples.noise(1)
    ours = await rig.cold(
        [*rig.start, *tokenize(before), *see(1), *tokenize(after), *see(1), *tokenize(after)], reply
    )

    text = (before + f"<__media__>{after}" * 2).encode()
    bitmap = mtmd.mtmd_bitmap_init(160, 96, pixels.ctypes.data_as(ctypes.POINTER(ctypes.c_uint8)))
    chunks, given = mtmd.mtmd_input_chunks_init(), mtmd.mtmd_input_text(text, len(text), True, True)
    assert not mtmd.mtmd_tokenize(projector.handle(), chunks, given, (ctypes.c_void_p * 2)(bitmap, bitmap), 2)
    with closing(Context(rig.model, ContextOptions(512))) as context:
        end = ctypes.pointer(ctypes.c_int32())
        assert not mtmd.mtmd_helper_eval_chunks(
            projector.handle(), context.handle, chunks, 0, 0, 512, True, end
        )
        logits = np.ctypeslib.as_array(llama_cpp.llama_get_logits_ith(context.handle, -1), ours.shape)
        assert rig.distance(ours, logits - np.logaddexp.reduce(logits[0])) < rig.noise / 10


async def test_another_picture_changes_the_logits_and_the_same_one_hits_the_cache(rig, see):
    lead = [*rig.start, *rig.text(1, 40), *rig.end]
    question = [*rig.text(2, 6), *rig.end, 9]
    reply = rig.text(3, 6)
    first, other = [*lead, *see(1), *question], [*lead, *see(2), *question]
    assert (lag_of(t for part in first if not isinstance(part, int) for t in part.tokens) > 0) == (
        rig.kind == "hybrid"
    )
    with rig.engine() as engine:
        rows, _ = await rig.follow(engine, first, reply)
        follow_up = [*first[:-1], *rig.text(4, 5), *see(3), *question]
        again, cached = await rig.follow(engine, follow_up, reply)
        assert cached == length(first) - 1
        changed, cached = await rig.follow(engine, other, reply)
        assert len(lead) <= cached < len(lead) + 12
        assert engine.stats.encoded_segments == 3
    assert rig.distance(rows, changed) > rig.noise
    await rig.assert_as_cold(again, follow_up, reply)
    await rig.assert_as_cold(changed, other, reply)


@pytest.mark.thorough
async def test_batched_with_text_and_paused_for_room(rig, see):
    prompts = [[*rig.start, *rig.text(n, 10 + n), *(see(n) if n else []), *rig.text(9, 5)] for n in range(3)]
    reply = rig.text(3, 70) if rig.kind == "hybrid" else rig.text(3, 6)
    with rig.engine(size=256, speculator=lambda context: Speculator(context.is_recurrent)) as engine:
        results = await asyncio.gather(*(rig.follow(engine, prompt, reply) for prompt in prompts))
    for prompt, (rows, _) in zip(prompts, results, strict=True):
        await rig.assert_as_cold(rows, prompt, reply)


async def test_a_prefix_with_a_picture_outlives_the_engine(rig, see, tmp_path):
    shared, reply = [*rig.start, *rig.text(1, 120), *see(1), *rig.text(2, 5), *rig.end], rig.text(3, 4)
    for ending in (4, 5):
        with (
            closing(PrefixCache(tmp_path, 1 << 28, 1 << 28)) as store,
            rig.engine(prefixes=ModelPrefixes(store, "m")) as engine,
        ):
            rows, cached = await rig.follow(engine, prompt := [*shared, *rig.text(ending, 5)], reply)
    assert cached >= length(shared)
    await rig.assert_as_cold(rows, prompt, reply)
