"""What `appliance bench` tells the owner."""

import re
from dataclasses import replace

import pytest

from appliance.bench import report
from appliance.bench.survey import Part, Survey
from appliance.bench.workloads import WORKLOADS
from appliance.engine.fit.footprint import measure
from appliance.engine.fit.placement import MemoryBudget, Needs
from appliance.engine.fit.planner import place
from appliance.engine.llama.kernels import Kernels
from appliance.engine.rates import Rates
from appliance.engine.stats import EngineStats
from appliance.models.config import ModelConfig
from tests.support.models import shapes
from tests.support.random_weights import random_models
from tests.support.server import run

DENSE = shapes.qwen35(32, 4096, 12288, 16, 4, 32, head=False).header(5.7)
MIXTURE = shapes.qwen36_35b(head=False).header(17.7)
CARD = Part("NVIDIA GeForce RTX 3060", "CUDA", Rates(330e9, 20e12, 24e9, 10e9))


def pc(header=DENSE, card=CARD, video=11e9, ram=30e9, **config):
    footprint, config = measure(header, header.tensor_bytes), ModelConfig(**config)
    cards = {"GPU0": card} if card else {}
    budget = MemoryBudget(int(ram), dict.fromkeys(cards, int(video)))
    parts = cards | {"RAM": Part("Ryzen 7", "CPU", Rates(40e9, 400e9))}
    placement = place(Needs(footprint, config, 32768), budget)
    return Survey(parts, config, footprint, placement, Kernels("avx2"), [], [], [])


@pytest.mark.parametrize(
    ("survey", "expected"),
    [
        (pc(), "Nothing stands out"),
        (pc(card=replace(CARD, backend="Vulkan")), "This NVIDIA card runs on Vulkan"),
        (pc(card=replace(CARD, backend="Vulkan", description="AMD Radeon")), "Nothing stands out"),
        (replace(pc(card=None), cards=["RTX 3060"], notes=["CPU only."]), "RTX 3060 is not used. CPU only."),
        (pc(card=None, gpu_layers=0), "models.toml keeps this model off the GPU"),
        (pc(video=1e6), "The card has no room"),
        (pc(video=4e9), r"\d+ of its layers are in RAM"),
        (pc(MIXTURE), r"The experts of \d+ layers are in RAM"),
        (pc(MIXTURE, replace(CARD, rates=Rates(330e9, 20e12, 3e9, 3e9))), ".* in RAM.* slow link"),
        (pc(MIXTURE, None, ram=8e9), "The model does not fit"),
        (replace(pc(card=None), kernels=Kernels(why_not="it lacks AVX2")), "The CPU's kernels .* lacks AVX2"),
        (replace(pc(card=None), missed_types=["IQ1_S"]), "Appliance's CPU kernels do not cover its IQ1_S"),
    ],
)
def test_what_holds_a_model_back(survey, expected):
    assert re.match(expected, " ".join(report.obstacles(survey, None)))


def test_one_stream_waits_for_the_host_or_for_memory():
    (host,) = report.obstacles(pc(), (20, EngineStats(step_seconds=10, waiting_seconds=6)))
    (memory,) = report.obstacles(pc(), (55, EngineStats(step_seconds=10, waiting_seconds=9.8)))
    assert "server's own work" in host
    assert "pace of their memory" in memory


def test_a_card_that_was_not_measured_is_given_no_figures():
    survey = pc(card=replace(CARD, measured=False))
    assert next(report.hardware(survey)) == "NVIDIA GeForce RTX 3060: too full to be measured"
    assert report.speed(survey, WORKLOADS[0], 55).endswith(" 55.0 tokens/s")


def test_streams_share_one_reading_of_the_weights():
    # Of 5.7 GB, the embeddings' 0.65 are only looked up.
    assert report.bandwidth_share(pc(), 1, 330 / 5.05) == pytest.approx(1, rel=0.02)
    assert report.bandwidth_share(pc(parallel=4), 8, 4 * 330 / 5.05) == pytest.approx(1, rel=0.02)


def test_the_command_reports_this_pc_with_its_settings(home):
    home.settings.write_text('cpu_kernels = "off"')
    printed = run("bench", random_models.hybrid(), "--runs", 1, "--only", "prose", home=home.root).stdout
    assert re.search(
        r"reads \d+ GB/s of RAM.*All on the CPU.*tokens/s, \d+% of the bandwidth", printed, re.DOTALL
    )
    assert re.search(r"own work takes \d\d?% of a step", printed)
    assert 'cpu_kernels is "off"' in printed.partition("What holds it back")[2]
