"""Attention, against the formula in 64 bits."""

import gguf
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernels.graphs import Graph, Type, call

pytestmark = pytest.mark.wine


def reference(q, k, v, mask, scale, softcap, sinks):
    """All are by slice, head, and token or cell."""
    k, v = (x.astype(float).repeat(q.shape[1] // x.shape[1], 1) for x in (k, v))
    scores = q @ k.swapaxes(-1, -2) * scale
    scores = (softcap * np.tanh(scores / softcap) if softcap else scores) + mask
    scores = np.concatenate([scores, np.broadcast_to(sinks[:, None, None], (*scores.shape[:-1], 1))], -1)
    weights = np.exp(scores - scores.max(-1, keepdims=True))
    return (weights[..., :-1] / weights.sum(-1, keepdims=True) @ v).swapaxes(1, 2)


@pytest.mark.parametrize("kind", [Type.F16, Type.Q8_0], ids=["f16", "q8_0"])
@settings(max_examples=50)
@given(
    random=st.integers(0, 2**32).map(np.random.default_rng),
    sizes=st.sampled_from([(32, 32), (64, 64), (96, 32), (256, 256)]),
    heads=st.sampled_from([(1, 1), (9, 3), (8, 2), (8, 1)]),
    slices=st.integers(1, 2),
    tokens=st.sampled_from([1, 2, 3, 19, 70]),
    cells=st.sampled_from([1, 31, 64, 257, 800]),
    hidden=st.sampled_from([None, 0.0, 0.5, 0.99]),
    scale=st.sampled_from([0.1, 3.0]),
    softcap=st.sampled_from([0.0, 30.0]),
    has_sinks=st.booleans(),
    scattered=st.booleans(),
    threads=st.integers(1, 3),
)
def test_attention_of_any_shape(
    target,
    kind,
    random,
    sizes,
    heads,
    slices,
    tokens,
    cells,
    hidden,
    scale,
    softcap,
    has_sinks,
    scattered,
    threads,
):
    scattered = scattered and hidden is not None  # each slice then has its own list of one cache's rows
    q = random.normal(size=(slices, heads[0], tokens, sizes[0])).astype(np.float32)
    shapes = [(1 if scattered else slices, heads[1], cells, size) for size in sizes]
    stored = [gguf.quants.quantize(random.normal(size=shape).astype(np.float32), kind) for shape in shapes]
    k, v = (gguf.quants.dequantize(x, kind) for x in stored)
    mask = np.zeros((slices, 1, tokens, cells), np.float16)
    if hidden is not None:
        mask[:] = np.where(random.random(mask.shape) < hidden, -np.inf, random.normal(size=mask.shape))
        mask[..., random.integers(cells)] = 0
    sinks = random.normal(size=heads[0]).astype(np.float32) if has_sinks else np.full(heads[0], -np.inf)

    graph = Graph()
    inputs = [graph.tensor(q), *(graph.tensor(x, kind) for x in stored)]
    inputs.append(None if hidden is None else graph.tensor(mask))
    if scattered:
        rows = np.argsort(random.random((slices, cells))).astype(np.int32)
        k, v = (x[0][:, rows].swapaxes(0, 1) for x in (k, v))
        out = graph.op("flash_attn_ext_rows", *inputs, graph.tensor(rows), scale, 0.0, softcap)
    else:
        out = graph.op("flash_attn_ext", *inputs, scale, 0.0, softcap)
    if has_sinks:
        call("ggml_flash_attn_ext_add_sinks", None, out, graph.tensor(sinks))
    graph.run(target, out, threads=threads)
    np.testing.assert_allclose(graph.value(out), reference(q, k, v, mask, scale, softcap, sinks), atol=5e-4)


@pytest.mark.parametrize("tokens", [1, 40])
def test_cells_that_no_query_sees_may_hold_anything(target, tokens):
    q, cache = np.ones((4, tokens, 64), np.float32), np.ones((1, 96, 64), np.float16)
    mask = np.zeros((tokens, 96), np.float16)
    cache[:, 5:70], mask[:, 5:70] = np.nan, -np.inf
    graph = Graph()
    out = graph.op("flash_attn_ext", *map(graph.tensor, (q, cache, cache, mask)), 0.125, 0.0, 0.0)
    graph.run(target, out)
    np.testing.assert_allclose(graph.value(out), 1, atol=1e-6)
