"""Drafting may change how long a reply takes, and nothing else."""

import asyncio
import itertools
import random
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from appliance.engine.batching.scheduler import Sequence
from appliance.engine.batching.slots import Slot
from appliance.engine.drafting.draft_model import DraftModel
from appliance.engine.drafting.lookup import Lookup
from appliance.engine.drafting.speculator import Speculator
from appliance.engine.job import Job, Sampling
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from tests.engine.rig import Free, generate

pytestmark = pytest.mark.anyio


@pytest.fixture(params=["lookup", "model"])
def drafting(request, rig):
    """The model drafts for itself, which is the hardest test of keeping two contexts in step."""
    with closing(Context(rig.model, ContextOptions(2048))) as second:
        model = DraftModel(second, rig.model.vocabulary.size) if request.param == "model" else None
        yield lambda context: Speculator(context.is_recurrent, model, Free(request.param))


@pytest.mark.thorough
async def test_the_model_sees_the_same_context_through_hits_and_misses(rig, drafting):
    passage = rig.text(0, 30)
    prompt = rig.start + rig.text(1, rig.long - 40) + passage + passage[:4]
    with rig.engine() as engine:  # long enough for a draft model to have read both prompts
        own = await generate(engine, prompt, max_tokens=32, ignore_eos=True)
    # One reply repeats the prompt with a change; the other begins as the model itself would.
    replies = [passage[4:14] + rig.text(2, 3) + passage[10:24], own + rig.text(3, 6)]
    with rig.engine(speculator=drafting) as engine:
        results = await asyncio.gather(*(rig.follow(engine, prompt, reply) for reply in replies))
        assert 0 < engine.stats.accepted_tokens < engine.stats.drafted_tokens
    for (rows, _), reply in zip(results, replies, strict=True):
        await rig.assert_as_cold(rows, prompt, reply)


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
@pytest.mark.thorough
async def test_speculation_does_not_change_the_distribution(rig, drafting):
    """Different seeds on each side, so that only the distribution can make the two agree."""
    words = rig.text(0, 9)
    alphabet = sorted(set(words))[:3]
    prompt = [alphabet[index] for index in np.random.default_rng(0).integers(3, size=60)]
    sampling = {"max_tokens": 40, "temperature": 3, "top_k": 3, "logit_bias": dict.fromkeys(alphabet, 60)}
    counts = []
    for first_seed, speculator in ((0, None), (1000, drafting)):
        with rig.engine(speculator=speculator) as engine:
            replies = await asyncio.gather(
                *(generate(engine, prompt, seed=first_seed + n, **sampling) for n in range(48))
            )
            drafted = engine.stats.drafted_tokens
        # Triples show a lean towards what was drafted, which single tokens might not.
        counts.append(Counter(tuple(reply[i : i + 3]) for reply in replies for i in range(0, 39, 3)))
    assert drafted > 300
    plain, speculated = counts
    statistic = sum((plain[t] - speculated[t]) ** 2 / (plain[t] + speculated[t]) for t in plain | speculated)
    assert statistic < 54.05  # chi-squared, 26 degrees of freedom, p = 0.001


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
async def test_a_seed_gives_the_same_tokens_with_and_without(rig, drafting):
    prompt = rig.text(0, 4) * 6
    sampling = {
        "max_tokens": 30,
        "temperature": 2,
        "top_k": 2,
        "seed": 1,
        "logit_bias": dict.fromkeys(prompt[:2], 60),
    }
    replies = []
    for speculator in (None, drafting):
        with rig.engine(speculator=speculator) as engine:
            replies.append(await generate(engine, prompt, **sampling))
    assert engine.stats.drafted_tokens
    assert replies[0] == replies[1]


@pytest.mark.parametrize(("per_token", "pays"), [(0.1, True), (1.0, False)])
def test_drafting_goes_on_only_while_it_measurably_pays(per_token, pays):
    speculator, tokens = Speculator(is_recurrent=False), list(range(50)) * 2
    sequence = Sequence(Job(prompt=tokens[:], sampling=Sampling(max_tokens=9999), key=""), None, tokens, 9999)
    sizes = []
    for _ in range(100):
        drafts = speculator.propose([sequence], 16)
        sizes.append(len(drafts.guesses.get(sequence, ())))
        tokens += [(tokens[-1] + 1 + index) % 50 for index in range(sizes[-1] + 1)]
        speculator.observe(drafts, {sequence: sizes[-1]}, 1 + per_token * sizes[-1])
    assert any(sizes[:5])
    assert (sum(map(bool, sizes[20:])) > 70) if pays else (sum(map(bool, sizes[20:])) < 4)


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
def test_a_draft_model_is_no_further_for_having_read_another_keys_prompt(rig):
    def steps_until_it_drafts(key, tokens):
        job = Job(prompt=tokens, sampling=Sampling(max_tokens=99), key=key)
        sequence = Sequence(job, None, tokens, 999, slot=Slot(0))
        return next(step for step in range(99) if speculator.propose([sequence], 16).guesses)

    with closing(Context(rig.model, ContextOptions(2048, batch_size=64))) as context:
        speculator = Speculator(False, DraftModel(context, rig.model.vocabulary.size), Free("model"))
        first, again, other = (
            steps_until_it_drafts(key, [*range(100, 294 + more)]) for more, key in enumerate("aab")
        )
    assert (first > 0, again, other) == (True, 0, first)


class Head:
    longest_draft = 7

    def guess(self, wanted):
        return {sequence: [0] * count for sequence, (_, count) in wanted.items()}


def simulated_speed(streams, chance, per_token, per_guess, change=0.0, compiling=0.0, steps=1500):
    """Against plain steps, and against the best fixed depth; and how often the shape changed.

    A new shape takes `change` more for two steps, and `compiling` more the first time. The context's growth
    doubles every time, and one step in fifty has a hiccup.
    """
    speculator, pick, fresh = Speculator(True, Head(), rollback=3), random.Random(0), itertools.count(1)
    job = Job(prompt=[], sampling=Sampling(max_tokens=1), key="")
    sequences = [Sequence(job, None, [], 10**6, slot=Slot(number)) for number in range(streams)]
    depths, tokens, spent = [], 0, 0

    def cost(depth):
        return 1 + depth * (per_guess + per_token * streams)

    for step in range(steps):
        drafts = speculator.propose(sequences, 99)
        depths.append(depth := len(drafts.guesses.get(sequences[0], ())))
        accepted = {
            s: next(n for n in range(depth + 1) if n == depth or pick.random() > chance) for s in sequences
        }
        for sequence, count in accepted.items():
            sequence.tokens += itertools.islice(fresh, count + 1)
        took = cost(depth) + change * (len(set(depths[-3:])) > 1 or step < 2)
        tokens, spent = tokens + 1 + sum(accepted.values()) / streams, spent + took
        took += compiling * (depths.count(depth) == 1) + 3 * (pick.random() < 0.02)
        speculator.observe(drafts, accepted, took * (1 + step / steps) * pick.uniform(0.97, 1.03))
    best = max(sum(chance**n for n in range(depth + 1)) / cost(depth) for depth in range(4))
    return tokens / spent, tokens / spent / best, sum(map(int.__ne__, depths, depths[1:]))


@pytest.mark.parametrize("streams", [1, 4, 8])
@pytest.mark.parametrize("chance", [0.2, 0.5, 0.75, 0.9])
@pytest.mark.parametrize(
    "machine",
    [
        pytest.param({"per_token": 0.02, "per_guess": 0.12, "change": 0.7}, id="a fast card"),
        pytest.param({"per_token": 0.05, "per_guess": 0.15, "change": 0.3, "compiling": 200}, id="Vulkan"),
        pytest.param({"per_token": 0.2, "per_guess": 0.1}, id="a CPU"),
        pytest.param({"per_token": 0.7, "per_guess": 0.2, "change": 0.1}, id="experts in RAM"),
    ],
)
def test_a_heads_depth_follows_its_cost_and_acceptance(streams, chance, machine):
    against_plain, against_best, changes = simulated_speed(streams, chance, **machine)
    assert against_plain > 0.97
    assert against_best > 0.9
    assert changes * machine.get("change", 0) < 15


def test_a_lookup_prefers_the_longest_match_and_learns_from_misses():
    lookup, tokens = Lookup(), [1, 2, 3, 4, 5, 6, 70, 0, 4, 5, 6, 80, 0, 1, 2, 3, 4, 5, 6]
    guess, (before, *_) = lookup.guess(tokens, 2)
    assert guess == [70, 0]
    assert lookup.guess([*tokens, 9, 1, 2, 3, 4, 5, 6], 1)[1][0] < before
