"""llama.cpp's chain of samplers, as the engine drives it."""

import asyncio
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from appliance.engine.batching.sampling import ChainSampler
from appliance.engine.drafting.speculator import Speculator
from appliance.engine.engine import Engine
from appliance.engine.job import Chain, Job, Sampling
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError
from tests.engine.rig import Free, generate
from tests.support.random_weights import tiny_models
from tests.support.random_weights.tiny_models import END, FIRST_WORD, VOCABULARY

A, B, C, D = WORDS = range(FIRST_WORD, FIRST_WORD + 4)
NEWLINE = 3 + ord("\n")
PROBABILITIES = np.array([0.5, 0.3, 0.15, 0.05])


@pytest.fixture(scope="module")
def model():
    with closing(Model(tiny_models.path("attention"))) as model:
        yield model


def sampler(model, prompt=(A,), constraint=None, temperature=1, top_k=0, top_p=1, penalty=1, **chain):
    sampling = Sampling(
        max_tokens=99,
        seed=1,
        temperature=temperature,
        top_k=top_k,
        top_p=top_p,
        repetition_penalty=penalty,
        top_logprobs=4,
        chain=Chain(**chain),
    )
    job = Job(prompt=list(prompt), sampling=sampling, key="", constraint=constraint)
    return ChainSampler(job, [], model.vocabulary)


def logits():
    values = np.full(VOCABULARY, -np.inf, np.float32)
    values[WORDS] = np.log(PROBABILITIES)
    return values


ENTROPY = -(PROBABILITIES * np.log(PROBABILITIES)).sum() / np.log(4)
LOOP = [B, C, D, A, B, C, D]  # A would make a repeat of three longer


@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({}, PROBABILITIES),
        ({"top_k": 2}, [0.5, 0.3, 0, 0]),
        ({"typical_p": 0.2}, [0, 1, 0, 0]),
        ({"top_n_sigma": 1}, [0.5, 0.3, 0, 0]),
        ({"xtc_probability": 1, "xtc_threshold": 0.1}, [0, 0, 0.15, 0.05]),
        ({"top_p": 0.1, "min_keep": 3}, [0.5, 0.3, 0.15, 0]),
        ({"dynatemp_range": 0.5}, PROBABILITIES ** (1 / (0.5 + ENTROPY))),
        ({"temperature": 0.5, "top_p": 0.9}, [0.25, 0.09, 0.0225, 0]),
        ({"temperature": 0.5, "top_p": 0.9, "samplers": ("temperature", "top_p")}, [0.25, 0.09, 0, 0]),
        ({"top_k": 1, "samplers": ()}, PROBABILITIES),
        ({"mirostat": 2, "mirostat_tau": 1, "top_k": 1}, [0.5, 0.3, 0, 0]),
        ({"prompt": [A, B], "penalty": 2, "repeat_last_n": 1}, [0.5, 0.09, 0.15, 0.05]),
        ({"prompt": [A, B], "penalty": 2, "repeat_last_n": -1}, [0.25, 0.09, 0.15, 0.05]),
        ({"prompt": [A, B], "penalty": 2, "repeat_last_n": 0}, PROBABILITIES),
        ({"prompt": LOOP, "dry_multiplier": 1}, [0.5 * np.exp(-1.75), 0.3, 0.15, 0.05]),
        ({"prompt": LOOP, "dry_multiplier": 1, "dry_allowed_length": 4}, PROBABILITIES),
        ({"prompt": LOOP, "dry_multiplier": 1, "dry_penalty_last_n": 4}, PROBABILITIES),
        ({"prompt": [B, NEWLINE, D, A, B, NEWLINE, D], "dry_multiplier": 1}, PROBABILITIES),
    ],
)
def test_what_each_sampler_leaves(model, settings, weights):
    logprobs = sampler(model, post_sampling_probs=True, **settings).sample(logits()).logprobs
    left = {token: np.exp(logprob) for token, logprob in logprobs.top}
    assert [left.get(token, 0) for token in WORDS] == pytest.approx(weights / np.sum(weights), abs=1e-4)
    assert len(left) == np.count_nonzero(weights)


def test_adaptive_p_prefers_tokens_near_its_target(model):
    drawing = sampler(model, samplers=("adaptive_p",), adaptive_target=0.15)
    counts = Counter(drawing.sample(logits()).id for _ in range(300))
    assert counts[C] > 3 * counts[A]


def test_log_probabilities_are_otherwise_the_models_own(model):
    logprobs = sampler(model, xtc_probability=1).sample(logits()).logprobs
    assert np.exp([logprob for _, logprob in logprobs.top]) == pytest.approx(PROBABILITIES)


class Without:
    def __init__(self, token):
        self._token = token

    def advance(self, token):
        return token != self._token

    def mask(self, values):
        values[self._token] = -np.inf


@pytest.mark.parametrize("version", [1, 2])
def test_mirostat_learns_nothing_from_a_token_that_a_grammar_forbids(model, version):
    settings = {"mirostat": version, "mirostat_tau": 1, "mirostat_eta": 1}
    held, free = sampler(model, constraint=Without(A), **settings), sampler(model, **settings)
    masked = logits()
    masked[A] = -np.inf
    drawn = [held.sample(logits()).id for _ in range(50)]
    assert drawn == [free.sample(masked.copy()).id for _ in range(50)]
    assert len(set(drawn)) > 1


def test_infill_cannot_bring_in_an_end_that_is_forbidden(model):
    flat = np.zeros(VOCABULARY, np.float32)
    flat[END] = -np.inf
    assert sampler(model, samplers=("infill",)).sample(flat).id != END


@pytest.mark.parametrize("value", [np.nan, -np.inf, np.inf])
def test_unusable_logits_are_an_error(model, value):
    with pytest.raises(ApplianceError, match="No token"):
        sampler(model).sample(np.full(VOCABULARY, value, np.float32))


@pytest.mark.anyio
async def test_a_seed_gives_the_same_tokens_alone_in_a_batch_and_with_speculation(model):
    chains = [
        Chain(dry_multiplier=0.3, dry_penalty_last_n=-1),
        Chain(xtc_probability=0.5, dynatemp_range=0.5, typical_p=0.9),
        Chain(mirostat=2, mirostat_tau=1),
        Chain(samplers=("adaptive_p",), adaptive_target=0.6),
    ]
    sampling = {"max_tokens": 40, "temperature": 2, "seed": 1, "logit_bias": {A: 60, B: 60}}

    def replies(engine):
        return [generate(engine, [A, B, B] * 8, chain=chain, **sampling) for chain in chains]

    with closing(Context(model, ContextOptions(512, threads=1))) as context:
        with closing(Engine(context, model.vocabulary)) as engine:
            alone = [await reply for reply in replies(engine)]
        context.reset()
        with closing(
            Engine(context, model.vocabulary, None, Speculator(False, costs=Free("lookup")))
        ) as engine:
            assert await asyncio.gather(*replies(engine)) == alone
            assert [await reply for reply in replies(engine)] == alone
    assert 0 < engine.stats.accepted_tokens < engine.stats.drafted_tokens
    assert len(set(map(tuple, alone))) == len(chains)
