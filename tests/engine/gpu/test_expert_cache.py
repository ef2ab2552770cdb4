"""The engine's expert cache, on a real device, and the routing that its gain depends on."""

import logging
import re
from contextlib import closing
from dataclasses import replace

import gguf
import numpy as np
import pytest

from appliance.engine.fit.model_fit import ModelFit
from appliance.engine.fit.placement import MemoryBudget
from appliance.engine.fit.routing import PUBLISHED, Routing
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.gpu.devices import worker_devices
from appliance.engine.loading import loaded
from tests.engine.test_loading import GIB, entry_for
from tests.support.allocations import allocated_bytes
from tests.support.hosts.lent_cpu import lent_cpu
from tests.support.models import full_size, shapes
from tests.support.random_weights import routing, skewed_routers

# The share of the experts that is cached, and the hit rate. docs/engine.md names the sources.
PUBLISHED_HITS = {0.06: 0.435, 0.105: 0.56, 0.12: 0.62, 0.16: 0.65, 0.24: 0.789, 0.33: 0.85, 0.4: 0.933}


def test_the_predicted_hit_rate_follows_the_published_ones():
    for cached, hits in PUBLISHED_HITS.items():
        assert 1 - PUBLISHED.miss_rate(cached) == pytest.approx(hits, abs=0.055)
    assert PUBLISHED.touched(8 / 128, 2) == pytest.approx(8 / 128 * (2 - 0.45), rel=0.03)
    assert Routing(0).touched(8 / 256, 20) == pytest.approx(1 - (1 - 8 / 256) ** 20)


def test_the_benchmarks_routers_have_the_published_skew_and_locality():
    random, words = np.random.default_rng(0), np.arange(600)
    blocks = skewed_routers.as_q6_k(skewed_routers.topics(random, len(words), words), 3)
    values = gguf.quants.dequantize(blocks, full_size.Q6_K)
    assert values.std() == pytest.approx(3, rel=0.05)
    layers = []
    for router in random.standard_normal((4, 256, 2048)):
        skewed_routers.steer("blk.0.ffn_gate_inp.weight", router.shape, router)
        layers.append(np.argsort(-values @ router[:, : skewed_routers.WIDTH].T)[:, :8].tolist())
    assert routing.skew([choices[:300] for choices in layers], 32) == pytest.approx(0.41, abs=0.06)
    for cached in PUBLISHED_HITS:
        hits = routing.hit_rate(layers, round(256 * cached))
        assert hits == pytest.approx(1 - PUBLISHED.miss_rate(cached), abs=0.05)


@pytest.fixture(scope="module")
def device():
    with lent_cpu() as endpoint:
        yield worker_devices(endpoint)[0]


def small_mixture(*, head):
    shape = shapes.qwen35(4, 512, 256, 2, 1, 16, experts=256, head=head)
    return replace(full_size.qwen36_35b(head=head), name="small-mixture", shape=shape).file()


@pytest.mark.slow
def test_a_file_with_those_routers_gives_the_engines_cache_the_predicted_hits(device):
    layers, hits = routing.observe(small_mixture(head=True), device, 300, 0.33)
    assert routing.hit_rate(layers, 84) == pytest.approx(1 - PUBLISHED.miss_rate(0.33), abs=0.05)
    assert hits == pytest.approx(1 - PUBLISHED.miss_rate(0.33), abs=0.08)  # it began empty


@pytest.mark.thorough
def test_answers_are_the_same_with_the_cache_and_its_memory_is_estimated(home, caplog, device):
    def answers(**config):
        entry = entry_for(home, small_mixture(head=False), context=4096, cpu_expert_layers=4, **config)
        budget = MemoryBudget(8 * GIB, {device.name: 4 * GIB}, remote=frozenset({device.name}))
        fit, tokens = ModelFit(entry, budget, {device.name: device}), iter(range(1000, 2000))
        placement = fit.placement()
        caplog.clear()
        with (
            caplog.at_level(logging.INFO, "llama.cpp"),
            closing(loaded.open_model(fit, placement)) as model,
            closing(Context(model, loaded.context_options(placement, entry))) as context,
        ):
            start, rows = 0, []
            for size in (40, 1, 4, 1, 8, 1, 1, 4, 1, 1, 4, 1):  # a prompt, then steps with and without drafts
                rows.append(
                    context.decode([Chunk(0, start, [next(tokens) for _ in range(size)], 1)])[0].copy()
                )
                start += size
        on_device = sum(size for name, size in allocated_bytes(caplog.text).items() if name != "RAM")
        return np.array(rows), placement.device_bytes[device.name], on_device

    plain, expected_plain, allocated_plain = answers()
    for share in (0, 0.8):
        cached, expected, allocated = answers(expert_cache_mb=48, expert_cache_cpu_share=share)
        hits, on_cpu = map(int, re.search(r"hits = (\d+), .*?\((\d+) on the CPU", caplog.text).groups())
        assert (hits > 0, on_cpu > 0) == (True, share > 0)
        assert np.abs(cached - plain).max() < 0.02 * plain.std()
        assert allocated - allocated_plain == pytest.approx(expected - expected_plain, rel=0.05)
        assert allocated <= expected < allocated + (50 << 20)


@pytest.mark.thorough
def test_a_model_with_a_head_has_one_cache_and_stays_within_its_estimate(home, caplog, device):
    config = {
        "context": 4096,
        "parallel": 2,
        "cpu_expert_layers": 4,
        "expert_cache_mb": 96,
        "keep_on_gpu": False,
    }
    budget = MemoryBudget(8 * GIB, {device.name: 4 * GIB}, remote=frozenset({device.name}))
    with caplog.at_level(logging.INFO, "llama.cpp"):
        running = loaded.load(
            ModelFit(entry_for(home, small_mixture(head=True), **config), budget, {device.name: device})
        )
    running.close()
    assert (running.placement.mtp, caplog.text.count("MoE cache size")) == (True, 1)
    allocated = sum(size for name, size in allocated_bytes(caplog.text).items() if name != "RAM")
    assert allocated == pytest.approx(running.placement.device_bytes[device.name], rel=0.1)
