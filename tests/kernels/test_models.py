"""Whole models, with our kernels and with ggml's."""

import pydoc_data.topics
from contextlib import closing, contextmanager

import numpy as np
import pytest

from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.model import Model
from tests.engine.rig import KINDS, Rig
from tests.kernels import gpt2
from tests.kernels.graphs import targets, using
from tests.kernels.weights import HALVES

TEXT = " ".join(" ".join(pydoc_data.topics.topics.values()).split())
WINDOW = 256
APART = 2.5  # each set of kernels rounds in its own way, and is about as far from the exact logits


@contextmanager
def loaded(target, path, options, kind=Context):
    with using(target), closing(Model(path)) as model, closing(kind(model, options)) as context:
        yield context, model.vocabulary


def conversations(target, path):
    """The logits of three sequences that are forked from one, and then go on together."""
    with loaded(target, path, ContextOptions(512, sequences=3)) as (context, vocabulary):
        tokens = vocabulary.tokenize(TEXT[:2000])
        rows = [np.array(context.decode([Chunk(0, 0, tokens[:70], 4)]))]
        context.share(0, 1)
        context.share(0, 2)
        for start, count in ((70, 1), (71, 3), (74, 1)):
            chunks = [Chunk(i, start, tokens[start + 9 * i :][:count], count) for i in (2, 0, 1)]
            rows.append(np.array(context.decode(chunks)))
    return np.concatenate(rows)


@pytest.mark.wine
@pytest.mark.parametrize("kind", KINDS)
def test_the_logits_are_ggmls(target, kind):
    path, noise = KINDS[kind]
    assert 0 < Rig.distance(conversations("off", path()), conversations(target, path())) < APART * noise


@pytest.mark.parametrize("kind", KINDS)
def test_a_prompt_that_other_kernels_saved_is_valid(kind):
    (path, noise), rows, state = KINDS[kind], [], None
    for target in ("off", targets()[0]):
        with loaded(target, path(), ContextOptions(512)) as (context, vocabulary):
            tokens = vocabulary.tokenize(TEXT[:1000])
            if state is None:
                context.decode([Chunk(0, 0, tokens[:60], 0)])
                state = context.save(0, 1 << 30)
            else:
                assert context.restore(0, state)
            rows.append(np.array(context.decode([Chunk(0, 60, tokens[60:70], 10)])))
    assert Rig.distance(*rows) < APART * noise


class EveryOutput(Context):
    def _parameters(self, options):
        parameters = options.native()
        parameters.n_outputs_max = WINDOW
        return parameters


def losses(target, path, windows=64):
    """The mean of each window's tokens."""
    means = []
    with loaded(target, path, ContextOptions(WINDOW, sequences=1), EveryOutput) as (context, vocabulary):
        text = vocabulary.tokenize(TEXT[: 8 * windows * WINDOW])[: windows * WINDOW]
        for tokens in np.reshape(text, (windows, WINDOW)):
            context.cut(0, 0)
            logits = np.array(context.decode([Chunk(0, 0, list(tokens[:-1]), WINDOW - 1)]))
            logits -= logits.max(1, keepdims=True)
            right = logits[range(WINDOW - 1), tokens[1:]]
            means.append(np.mean(np.log(np.exp(logits, out=logits).sum(1)) - right))
    return np.array(means)


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("kind", HALVES, ids=lambda kind: kind.name)
def test_perplexity_on_trained_weights(kind):
    stock = losses("off", gpt2.path(kind))
    assert np.exp(stock.mean()) < 100
    for target in targets():
        added = losses(target, gpt2.path(kind)) - stock
        change, error = np.expm1(added.mean()), added.std() / np.sqrt(len(added))
        print(
            f"\n{kind.name}: {np.exp(stock.mean()):.3f}, {target} {change:+.3%} (standard error {error:.3%})"
        )
        assert abs(change) < 0.003
