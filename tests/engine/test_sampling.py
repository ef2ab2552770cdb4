from collections import Counter

import numpy as np
import pytest

from appliance.engine.batching.sampling import Sampler, largest
from appliance.engine.job import Job, Sampling
from appliance.errors import ApplianceError

PROBABILITIES = np.array([0.5, 0.3, 0.15, 0.05])


def sampler(prompt=(3,), banned=(), **settings):
    return Sampler(
        Job(prompt=list(prompt), sampling=Sampling(max_tokens=1, **settings), key=""), list(banned)
    )


def logits():
    return np.log(PROBABILITIES).astype(np.float32)


@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({"temperature": 1}, PROBABILITIES),
        ({"temperature": 0.5}, PROBABILITIES**2),
        ({"temperature": 0}, [1, 0, 0, 0]),
        ({"temperature": 1, "top_k": 2}, [0.5, 0.3, 0, 0]),
        ({"temperature": 1, "top_p": 0.9}, [0.5, 0.3, 0.15, 0]),
        ({"temperature": 1, "top_p": 0}, [1, 0, 0, 0]),
        ({"temperature": 1, "min_p": 0.4}, [0.5, 0.3, 0, 0]),
        ({"temperature": 1, "logit_bias": {0: -100, 3: np.log(3)}}, [0, 0.3, 0.15, 0.15]),
        ({"temperature": 1, "banned": [1], "logit_bias": {1: 100}}, [0.5, 0, 0.15, 0.05]),
    ],
)
def test_draws_follow_the_settings(settings, weights):
    drawing = sampler(seed=1, **settings)
    counts = Counter(drawing.sample(logits()).id for _ in range(4000))
    expected = np.array(weights) / np.sum(weights)
    assert [counts[token] / 4000 for token in range(4)] == pytest.approx(expected, abs=0.03)
    assert all(expected[token] for token in counts)


@pytest.mark.parametrize(
    ("settings", "tokens"),
    [
        ({"presence_penalty": 1}, [0, 1, 0, 0, 0]),
        ({"frequency_penalty": 1}, [0, 1, 0, 2, 1]),
        ({"repetition_penalty": 2, "prompt": [0]}, [1, 0, 0, 0, 0]),
    ],
)
def test_penalties(settings, tokens):
    drawing = sampler(**settings)
    assert [drawing.sample(logits()).id for _ in tokens] == tokens


def test_log_probabilities_are_the_models_own():
    token = sampler(top_logprobs=2, logit_bias={2: 50}).sample(logits() + 9)
    assert token.id == 2
    assert token.logprobs.chosen == pytest.approx(np.log(0.15), abs=1e-5)
    assert dict(token.logprobs.top) == pytest.approx({0: np.log(0.5), 1: np.log(0.3)}, abs=1e-5)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize("settings", [{}, {"temperature": 1}, {"temperature": 1, "top_k": 20}])
def test_unusable_logits_are_an_error(value, settings):
    with pytest.raises(ApplianceError, match="No token"):
        sampler(**settings).sample(np.full(5000, value, np.float32))


@pytest.mark.parametrize("size", [5, 1024, 5000, 151_936])
@pytest.mark.parametrize("count", [1, 20, 256, 1000])
def test_largest_agrees_with_sorting(size, count):
    values = np.random.default_rng(size).standard_normal(size).astype(np.float32)
    values[-1] = 9  # past the last whole row of lanes
    assert list(values[largest(values, count)]) == sorted(values, reverse=True)[:count]
