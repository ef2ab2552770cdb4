"""Measuring this PC, and what a token reads."""

import json
from types import SimpleNamespace

import psutil
import pytest

from appliance.engine.fit.footprint import measure
from appliance.engine.fit.planner import place
from appliance.engine.fit.traffic import bytes_per_token
from appliance.engine.hardware import gauge
from appliance.engine.hardware.gauge import Gauge
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.gpu import child_probe
from appliance.engine.llama.gpu.devices import worker_devices
from appliance.engine.rates import USUAL_CPU, Rates
from appliance.errors import ApplianceError
from appliance.models.gguf_header import read_header
from tests.engine.fit.fit_table import MODELS, budget
from tests.engine.fit.forecast_table import footprint_of
from tests.support import files
from tests.support.hosts.lent_cpu import lent_cpu
from tests.support.hosts.pretend_cards import PretendCards
from tests.support.models.full_size import IQ3_S, IQ4_XS, Q8_0, qwen36_35b


@pytest.fixture(autouse=True)
def _idle(monkeypatch):
    monkeypatch.setattr(psutil, "cpu_percent", lambda _: 0)


def test_the_cpu_and_a_device_are_measured_and_remembered(home):
    with lent_cpu() as endpoint:
        (device,) = worker_devices(endpoint)
        speeds = Gauge(home.speeds, "auto").speeds([device])
    lent = speeds.devices[device.name]
    assert min(speeds.cpu.bandwidth, speeds.cpu.multiply_adds, *vars(lent).values()) > 0
    assert (speeds.cpu.upload, lent.upload) == (0, lent.mapped_upload)  # RPC pins nothing
    assert Gauge(home.speeds, "auto").speeds([device]) == speeds  # though the worker has gone


@pytest.mark.posix
def test_a_card_is_measured_without_being_opened_here(home, tmp_path, monkeypatch):
    pretend = PretendCards(tmp_path / "engine", "CUDA")
    for name, value in pretend.variables.items():
        monkeypatch.setenv(name, value)
    (card,) = child_probe.survey("CUDA")
    pretend.fault("CUDA", "crashes")
    assert Gauge(home.speeds, "auto").speeds([Device.of(card)]).devices == {}
    pretend.fault("CUDA", "none")
    assert min(vars(Gauge(home.speeds, "auto").speeds([Device.of(card)]).devices["CUDA0"]).values()) > 0


@pytest.fixture
def timed(monkeypatch):
    types = []
    monkeypatch.setattr(
        gauge, "time_device", lambda _d, _t, kind: types.append(kind) or Rates((kind or 1) * 1e9, 1e9)
    )
    return types


def test_each_main_type_of_a_model_is_measured_once_for_each_choice_of_kernels(home, timed):
    footprint = footprint_of(qwen36_35b())
    assert not Gauge(home.speeds, "off").for_model(footprint, [], measures=False).cpu_measured
    for kernels in ("off", "off", "auto"):
        speeds = Gauge(home.speeds, kernels).for_model(footprint, [], measures=True)
    assert timed == [Q8_0, IQ3_S, IQ4_XS] * 2
    assert (speeds.cpu.bandwidth, IQ3_S < speeds.experts.bandwidth / 1e9 < IQ4_XS) == (Q8_0 * 1e9, True)
    assert Gauge(home.speeds, "auto").for_model(footprint, [], measures=False) == speeds


def test_a_small_model_waits_for_no_measurement(home, timed):
    header = read_header(files.starter())
    speeds = Gauge(home.speeds, "auto").for_model(measure(header, header.tensor_bytes), [], measures=True)
    assert (speeds.cpu_measured, timed) == (False, [])


def test_what_is_measured_on_a_busy_cpu_serves_only_until_the_next_start(home, timed, monkeypatch):
    monkeypatch.setattr(psutil, "cpu_percent", lambda _: 90)
    busy = Gauge(home.speeds, "auto")
    assert (busy.speeds([]) == busy.speeds([]), len(timed), home.speeds.exists()) == (True, 1, False)


@pytest.mark.parametrize(("free_gb", "in_game"), [(1, False), (12, True)])
def test_a_card_that_is_full_or_left_to_a_game_is_not_measured(home, timed, monkeypatch, free_gb, in_game):
    monkeypatch.setattr(gauge.leave_gpus_alone, "is_set", lambda: in_game)
    card = SimpleNamespace(name="GPU0", description="", kind="gpu", memory=lambda: (free_gb << 30, 12 << 30))
    assert (Gauge(home.speeds, "auto").speeds([card]).devices, timed) == ({}, [None])


@pytest.mark.parametrize("damage", ["cut", "zero", "forget"])
def test_what_is_damaged_or_forgotten_is_measured_again(home, timed, damage):
    (first := Gauge(home.speeds, "auto")).speeds([])
    zeros = {key: {"bandwidth": 0, "multiply_adds": 0} for key in json.loads(home.speeds.read_text())}
    first.forget() if damage == "forget" else home.speeds.write_text(
        "{" if damage == "cut" else json.dumps(zeros)
    )
    assert (Gauge(home.speeds, "auto").speeds([]).cpu.bandwidth, len(timed)) == (1e9, 2)


def test_a_failure_to_measure_is_not_remembered(home, monkeypatch):
    def refuse(*_):
        raise ApplianceError("there is no memory to spare")

    monkeypatch.setattr(gauge, "time_device", refuse)
    assert (Gauge(home.speeds, "auto").speeds([]).cpu, home.speeds.exists()) == (USUAL_CPU, False)


def test_a_token_reads_the_experts_that_it_uses_where_they_are():
    model = MODELS["Qwen3.6 35B A3B"]
    needs = model.needs(cpu_expert_layers=10, expert_cache_mb=0, kv_type="f16")
    placement, bytes_a_weight = place(needs, budget(24)), model.size_gb * 1e9 / model.shape.parameters
    read = bytes_per_token(needs.footprint, placement)
    assert read["RAM"] == pytest.approx(10 * 8 * 3 * 2048 * 512 * bytes_a_weight, rel=1e-3)
    assert sum(read.values()) / bytes_a_weight == pytest.approx(3e9, rel=0.05)  # its "A3B"
    assert bytes_per_token(needs.footprint, placement, 1000)["GPU0"] - read["GPU0"] == 1000 * 10 * 2048
    assert list(bytes_per_token(needs.footprint, place(needs, budget()))) == ["RAM"]
