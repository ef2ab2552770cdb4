"""Prediction heads, on real llama.cpp. The counting model's is right about three times in four."""

import asyncio
from collections import Counter
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.heads.kinds import context_for
from appliance.engine.llama.heads.mtp import MtpContext
from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError
from appliance.models.gguf_header import read_header
from tests.engine.drafting.heads import PAIRS, engine_of, opened
from tests.engine.rig import generate
from tests.support.random_weights import tiny_models

pytestmark = pytest.mark.anyio

TEXT = np.random.default_rng(0).integers(3, tiny_models.VOCABULARY, 200).tolist()


def read(context, sequence, start, end, step=64):
    for at in range(start, end, step):
        assert context.decode([Chunk(sequence, at, TEXT[at : min(at + step, end)], 1)])


@pytest.mark.parametrize("pair", ["its own head", "a separate head", "EAGLE-3", "DFlash"])
@pytest.mark.parametrize("streams", [1, 3])
async def test_a_head_saves_steps_without_copying_the_state(pair, streams, card, monkeypatch):
    with engine_of(pair, card) as engine:
        copies, checkpoint = [], Context.checkpoint
        monkeypatch.setattr(Context, "checkpoint", lambda *given: copies.append(1) or checkpoint(*given))
        starts = [10 + 7 * stream for stream in range(streams)]
        replies = await asyncio.gather(*(generate(engine, [1, start], max_tokens=240) for start in starts))
    assert replies == [[*range(start + 1, start + 241)] for start in starts]
    # 2.73, for three guesses that are each right 3 times in 4; DFlash's first two are always right.
    assert 2.3 < 240 / engine.stats.steps < 3.2
    assert not copies
    assert not engine.stats.failed_steps


@pytest.mark.parametrize("pair", PAIRS)
async def test_a_seed_gives_the_same_tokens_with_and_without(pair, card):
    replies = []
    for drafts in (False, True):
        with engine_of(pair, card, drafts=drafts) as engine:
            sampling = {"max_tokens": 60, "temperature": 1.5, "top_k": 3, "seed": 1, "ignore_eos": True}
            replies.append(await generate(engine, TEXT[:100], **sampling))
    assert engine.stats.drafted_tokens > 30
    assert replies[0] == replies[1]


async def test_the_distribution_is_unchanged():
    """Each side has seeds of its own. What is counted is whether a token is the one that the head favours."""
    counts = []
    for drafts in (False, True):
        with engine_of("its own head", drafts=drafts) as engine:
            sampling = {"max_tokens": 121, "temperature": 2.5, "top_k": 4, "ignore_eos": True}
            replies = await asyncio.gather(
                *(generate(engine, [1, 50], seed=1000 * drafts + n, **sampling) for n in range(60))
            )
        counted = [np.diff(reply) == 1 for reply in replies]
        counts.append(Counter(tuple(triple) for reply in counted for triple in reply.reshape(-1, 3)))
    assert 0.1 < engine.stats.accepted_tokens / engine.stats.drafted_tokens < 0.7
    plain, drafted = counts
    assert len(plain) == 8
    statistic = sum((plain[t] - drafted[t]) ** 2 / (plain[t] + drafted[t]) for t in plain | drafted)
    print(f"Chi-squared is {statistic:.1f}, over {plain.total()} triples on each side.")
    assert statistic < 24.32  # 7 degrees of freedom, p = 0.001


@pytest.mark.parametrize(
    "pair", ["a head that borrows the cache", "a head that depends on its cache", "DFlash"]
)
def test_guesses_do_not_depend_on_how_the_context_was_reached(pair, card):
    def guesses(sequence, end):
        return [context.guess({sequence: ([token], 3)})[sequence] for token in TEXT[end : end + 12]]

    with opened(pair, card) as (_, context):
        read(context, 0, 0, 150)
        cold = guesses(0, 150)
        assert len({tuple(guess) for guess in cold}) > 1

        read(context, 1, 0, 140, step=7)
        assert context.decode([Chunk(1, 140, [TEXT[140], 5, 6, 7], 4)])
        assert context.cut(1, 141)
        state = context.checkpoint(1)
        context.share(1, 2)
        assert context.rewind(2, state)
        assert context.restore(3, context.save(1, 1 << 30))
        for sequence in (1, 2, 3):
            read(context, sequence, 141, 150)
        assert guesses(1, 150) == guesses(2, 150) == cold
        # A saved state lacks the last hidden state, so one of the head's 150 cells differs.
        assert sum(map(list.__eq__, guesses(3, 150), cold)) >= 9


def test_a_file_without_a_head_is_refused():
    with (
        closing(Model(tiny_models.path("counting-alone"))) as model,
        pytest.raises(ApplianceError, match="Cannot make a context"),
    ):
        MtpContext(model, model, ContextOptions(256, 1, threads=1))


def altered(name, tensors=(), **metadata):
    header = read_header(tiny_models.path(name))
    keys = {f"{header.architecture}.{key}": value for key, value in metadata.items()}
    return replace(header, metadata=header.metadata | keys, tensor_bytes=header.tensor_bytes | dict(tensors))


@pytest.mark.parametrize(
    ("head", "changes", "cause"),
    [
        ("counting-eagle", {"target_hidden_size": 4096}, "made for another model"),
        ("counting-eagle", {"target_layers": [0, 1, 3]}, "made for another model"),
        ("counting-dflash", {"target_layers": [0, 2]}, "made for another model"),
        ("counting-dflash", {"embedding_length": 32}, "made for another model"),
        ("counting-dflash", {"tensors": {"markov_w1.weight": 4}}, "is a DSpark head"),
    ],
)
def test_a_head_that_would_abort_the_engine_is_refused(head, changes, cause):
    with pytest.raises(ApplianceError, match=cause):
        context_for(altered("counting-alone"), altered(head, **changes))


def test_a_model_that_gives_no_layer_inputs_is_refused():
    model = altered("attention")
    with pytest.raises(ApplianceError, match="beside a gemma3 model"):
        context_for(replace(model, metadata={"general.architecture": "gemma3"}), altered("counting-eagle"))
