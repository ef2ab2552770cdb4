"""What stays on a card, counted on a real device that is not the host. None of it may change a reply."""

import asyncio
import itertools
from contextlib import closing, contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from appliance.engine.batching.sampling import ChainSampler, Sampler
from appliance.engine.drafting.speculator import Speculator
from appliance.engine.engine import Engine
from appliance.engine.job import Chain, Job, Sampling, Shortlist
from appliance.engine.kv_cache import Chunk, passes
from appliance.engine.llama.context import SHORTLIST, Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.shortlists import Shortlists
from appliance.engine.loading import warm_up
from appliance.engine.loading.warm_up import Rehearsal
from appliance.engine.stepper import Stepper
from appliance.errors import ApplianceError
from tests.engine.drafting.heads import model_at, opened
from tests.engine.rig import Free, generate
from tests.support.random_weights import tiny_models

pytestmark = pytest.mark.anyio

QWEN = {"temperature": 0.7, "top_p": 0.8, "top_k": 20, "presence_penalty": 1.5}
ROW = 4 * 32000
PADDING = 256  # llama.cpp needs a new graph each time that the pool grows by this many cells


class OnlyEven:
    complete = False

    def advance(self, token):
        return token % 2 == 0

    def mask(self, logits):
        logits[1::2] = -np.inf

    def take_forced(self, _most):
        return []


@pytest.fixture(scope="module")
def vocabulary():
    with model_at("llama-2") as model:
        yield model.vocabulary


SETTINGS = st.fixed_dictionaries(
    {"temperature": st.sampled_from([0, 0.05, 0.7, 2]), "seed": st.integers(0, 99)},
    optional={
        "top_k": st.sampled_from([1, 20, 64, 127, 128, 300]),
        "top_p": st.sampled_from([0, 0.8]),
        "min_p": st.just(0.05),
        "repetition_penalty": st.sampled_from([0.5, 1.3, 50]),
        "presence_penalty": st.sampled_from([-2, 1.5]),
        "frequency_penalty": st.sampled_from([-1, 2]),
        "logit_bias": st.dictionaries(st.integers(0, 1999), st.sampled_from([-100, -3, 9]), max_size=200),
        "top_logprobs": st.just(3),
        "chain": st.sampled_from(
            [Chain(), Chain(mirostat=2), Chain(xtc_probability=0.5), Chain(post_sampling_probs=True)]
        ),
    },
)


@given(settings=SETTINGS, constraint=st.sampled_from([None, OnlyEven()]), seed=st.integers(0, 99))
def test_a_shortlist_gives_the_token_that_its_row_would(vocabulary, settings, constraint, seed):
    job = Job(
        prompt=[*range(64)], sampling=Sampling(max_tokens=30, **settings), key="", constraint=constraint
    )
    on_host, on_card = (
        ChainSampler(job, [5], vocabulary) if job.sampling.chain else Sampler(job, [5]) for _ in range(2)
    )
    pick = np.random.default_rng(seed)
    usual = 3 * pick.standard_normal(2000)  # so that the same tokens keep coming, and are penalized
    for _ in range(30):
        row = np.float32(usual + pick.standard_normal(2000))
        tokens = np.int32(pick.permutation(np.argsort(row)[-SHORTLIST:]))
        assert on_card.sample(Shortlist(tokens, row[tokens], row.copy)) == on_host.sample(row.copy())


@contextmanager
def context_on(card, name, kept=True, **options):
    with model_at(name, card) as model:
        spare = kept and model.is_recurrent
        with closing(
            Context(model, ContextOptions(2048, 8, 64, 1, spare_sequence=spare, **options))
        ) as context:
            if kept:
                Rehearsal(context).keep_on_card(checkpoints=spare, timed=False)
            yield model, context


def steady(relay, stepper, streams, **sampling):
    """Of 100 steps after all have settled: bytes over the link, graphs built, and each stream's tokens."""
    for stream in range(streams):
        settings = Sampling(max_tokens=500, seed=stream, ignore_eos=True, **sampling)
        stepper.add(Job(prompt=[1, 260 + stream], sampling=settings, key=""))
    counts = []
    for steps in (5, 100):
        for _ in range(steps):
            stepper.step(lambda _: None)
        counts.append(np.array([relay.received, stepper.stats.graphs_built]))
    received, built = counts[1] - counts[0]
    print(f"{streams} streams: {received} bytes, {built} graphs")
    return received, built, [sequence.tokens for sequence in stepper.unfinished.values()]


@pytest.mark.parametrize("streams", [1, 8])
def test_steady_steps_bring_a_kilobyte_a_token_and_the_same_tokens(relay, lent_card, streams):
    results = []
    for kept in (False, True):
        with context_on(lent_card, "llama-2", kept) as (model, context):
            results.append(steady(relay, Stepper(context, model.vocabulary), streams, **QWEN))
    (whole, _, expected), (received, built, tokens) = results
    assert whole >= 100 * streams * ROW
    assert received < 100 * streams * (8 * SHORTLIST + 50)
    assert built == sum(map(len, tokens)) // PADDING
    assert tokens == expected


@pytest.mark.parametrize("streams", [1, 4])
def test_steady_steps_with_a_head_keep_the_models_graph(relay, lent_card, streams):
    with opened("its own head", lent_card) as (model, context):
        speculator = Speculator(True, context, Free("model"), context.rollback)
        launch, built_for_model = context.launch, []

        def counting(chunks):
            before, had_room = context.stats.graphs_built, launch(chunks)
            built_for_model.append(context.stats.graphs_built - before)
            return had_room

        context.launch = counting
        received, built, tokens = steady(relay, Stepper(context, model.vocabulary, None, speculator), streams)
    assert min(map(len, tokens)) > 240
    growths = sum(map(len, tokens)) // PADDING
    assert sum(built_for_model[5:]) == growths
    assert built <= 2 * (100 + growths)  # the head's small one has two shapes: it reads, and then guesses
    state, shortlists = 4 * tiny_models.WIDTH, 8 * min(4 * streams * SHORTLIST, tiny_models.VOCABULARY)
    assert received < 100 * (shortlists + streams * (7 * state + 3 * 8) + 100)


def test_a_prompts_states_reach_the_head_without_the_host(relay, lent_card):
    with opened("its own head", lent_card) as (_, context):
        context.decode([Chunk(0, 0, [260] * 64, 0)])
        before = relay.received
        for start in range(64, 1088, 64):
            context.decode([Chunk(0, start, [260] * 64, 0)])
        assert relay.received - before < 1024 * 4 * tiny_models.WIDTH / 30


def test_a_checkpoint_leaves_the_card_only_when_it_must(relay, lent_card):
    with context_on(lent_card, "recurrent") as (_, context):

        def next_logits(sequence, position):
            return context.decode([Chunk(sequence, position, [7], 1)])[0]

        def goes_back(checkpoint, position):
            return context.rewind(0, checkpoint) and context.cut(0, position)

        context.decode([Chunk(0, 0, [*range(10, 40)], 0)])
        before, first = relay.received, context.checkpoint(0)
        expected = next_logits(0, 30)
        assert goes_back(first, 30)
        assert relay.received - before < len(first) / 2
        assert np.array_equal(next_logits(0, 30), expected)

        before = relay.received
        context.checkpoint(0)  # takes the first one's place, and is dropped
        context.checkpoint(0)
        assert 0.9 * len(first) < relay.received - before < 1.5 * len(first)
        assert goes_back(first, 30)
        assert np.array_equal(next_logits(0, 30), expected)


@pytest.mark.parametrize("name", ["attention", "recurrent"])
async def test_any_row_can_be_fetched_however_a_batch_is_divided(lent_card, name):
    """Log probabilities need whole rows, and prompts of many lengths arrive beside streams."""
    replies = []
    for kept in (False, True):
        with (
            context_on(lent_card, name, kept, ubatch_size=16) as (model, context),
            closing(Engine(context, model.vocabulary)) as engine,
        ):
            sampling = {"max_tokens": 8, "top_logprobs": 1, "ignore_eos": True}
            prompts = [[*range(size, 2 * size)] for size in (3, 5, 17, 40, 41, 90)]
            replies.append(await asyncio.gather(*(generate(engine, p, **sampling) for p in prompts)))
            assert not engine.stats.failed_steps
    assert replies[0] == replies[1]


def test_rows_that_were_overwritten_fail_the_step_and_are_whole_from_then_on(lent_card):
    chunks = [Chunk(0, 0, [7] * 10, 1), Chunk(1, 0, [8] * 20, 1)]  # which take two passes
    with context_on(lent_card, "recurrent") as (_, context):
        with pytest.raises(ApplianceError, match="cannot stay on the card"):
            context.decode(chunks)
        context.reset()
        assert [len(row) for row in context.decode(chunks)] == [tiny_models.VOCABULARY] * 2


@given(st.lists(st.integers(1, 40), max_size=8), st.booleans())
def test_a_pass_is_one_chunk_or_one_micro_batch(sizes, equal_lengths):
    groups = passes([Chunk(0, 0, [0] * size, 1) for size in sizes], 32, equal_lengths=equal_lengths)
    assert sorted(itertools.chain(*groups)) == [*range(len(sizes))]
    for group in groups:
        lengths = [sizes[index] for index in group]
        assert len(group) == 1 or sum(lengths) <= 32
        assert len(set(lengths)) == 1 or not equal_lengths
    if sum(sizes) <= 32:
        assert len(groups) == (len(set(sizes)) if equal_lengths else min(len(sizes), 1))


@pytest.mark.parametrize(
    ("seconds_a_byte", "is_wrong", "expected"),
    [(1, False, ["logits", "checkpoints"]), (-1, False, []), (1, True, ["checkpoints"])],
)
def test_only_what_is_faster_and_right_stays_on_the_card(
    relay, lent_card, monkeypatch, seconds_a_byte, is_wrong, expected
):
    """The clock goes by the link's traffic, so that this does not depend on the machine."""
    monkeypatch.setattr(warm_up, "perf_counter", lambda: seconds_a_byte * relay.received)
    if is_wrong:
        collect = Shortlists.collect
        monkeypatch.setattr(
            Shortlists,
            "collect",
            lambda *given: [row._replace(tokens=row.tokens[::-1]) for row in collect(*given)],
        )
    with (
        model_at("recurrent", lent_card) as model,
        closing(Context(model, ContextOptions(512, 4, 64, 1, spare_sequence=True))) as context,
    ):
        assert Rehearsal(context).keep_on_card(checkpoints=True, timed=True) == expected
        assert [context.length(sequence) for sequence in range(5)] == [0] * 5
        assert context.launch([Chunk(0, 0, [7], 1)])
        assert isinstance(context.collect()[0], Shortlist) == ("logits" in expected)
