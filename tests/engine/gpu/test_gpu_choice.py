"""Which GPUs are used: the real check in real child processes, on back ends with chosen faults."""

import os
import time
from dataclasses import replace

import pytest

from appliance.engine.llama.drivers import backends, cards
from appliance.engine.llama.drivers.cards import Card
from appliance.engine.llama.gpu import child_probe, selection
from appliance.engine.llama.gpu.child_probe import Failure
from appliance.system.gpu.vulkan import Adapter
from tests.support.hosts.pretend_cards import TOTAL_MB, PretendCards
from tests.support.server import Server, run

RTX = Card("CUDA0", "RTX", "gpu", "CUDA", 12 << 30, driver="580.1")
IRIS = Card("Vulkan0", "Iris", "integrated", "Vulkan", 16 << 30, index=0, vendor=0x8086)
RADEON = Card("Vulkan1", "Radeon", "gpu", "Vulkan", 8 << 30, index=2, vendor=0x1002)


@pytest.fixture
def pretend(tmp_path, monkeypatch):
    """Our child processes see one card."""
    pretend = PretendCards(tmp_path / "engine", "CUDA")
    for name, value in pretend.variables.items():
        monkeypatch.setenv(name, value)
    return pretend


def checked():
    (card,) = child_probe.survey("CUDA")
    return child_probe.check(card, [card], {})


@pytest.mark.posix
def test_a_sound_card_agrees(pretend):
    assert checked() < selection.MAX_DIVERGENCE / 10
    assert pretend.has_worked("CUDA")


@pytest.mark.posix
@pytest.mark.thorough
@pytest.mark.parametrize("fault", ["garbles", "garbles-steps", "overflows"])
def test_nonsense_is_far_from_the_cpus_answer(pretend, fault):
    pretend.fault("CUDA", fault)
    assert checked() > 10 * selection.MAX_DIVERGENCE


@pytest.mark.posix
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("fault", "kind"), [("crashes", "crashed"), ("hangs", "hung"), ("refuses", "full"), ("runs-out", "full")]
)
def test_a_check_that_does_not_end_says_why(pretend, monkeypatch, fault, kind):
    monkeypatch.setattr(child_probe, "STEP_SECONDS", 5 if fault == "hangs" else 60)
    pretend.fault("CUDA", fault)
    assert checked().kind == kind


@pytest.mark.posix
@pytest.mark.thorough
def test_the_next_best_back_end_serves_and_the_owner_hears_why(home, tmp_path):
    pretend = PretendCards(tmp_path / "engine", "CUDA", "ROCm")
    pretend.fault("CUDA", "garbles")
    reason = "CUDA0 (Pretend card) is passed over, as its answers on the starter model are not the CPU's"
    with Server(home.root, "--ctx", 512, **pretend.variables) as server:
        assert reason in server.banner
        assert "on ROCm0" in server.banner
        assert server.say(max_tokens=2)
    assert pretend.has_worked("CUDA")

    pretend.fault("CUDA", "")
    pretend.fault("ROCm", "crashes-at-once")
    report = run("doctor", home=home.root, **pretend.variables).stdout
    assert reason in report
    assert "ROCm is not used, as its driver crashed" in report
    assert not pretend.has_worked("CUDA")

    pretend.others_take("CUDA", TOTAL_MB - 100)
    assert "too full" in run("doctor", "--recheck", home=home.root, **pretend.variables).stdout
    pretend.others_take("CUDA", 0)
    assert "Its answers agree with the CPU's" in run("doctor", home=home.root, **pretend.variables).stdout


class Pc:
    """Stands for the child processes, so that any mix of cards can be tried."""

    def __init__(self, monkeypatch, home, *found):
        self.found, self.outcomes, self.checked = list(found), {}, []
        monkeypatch.setenv(selection._RECORD, str(home.gpu_checks))
        monkeypatch.delenv("GGML_VK_DISABLE_F16", raising=False)
        monkeypatch.setattr(backends, "for_gpus", lambda: ["CUDA", "Vulkan"])
        monkeypatch.setattr(child_probe, "survey", lambda name: [c for c in self.found if c.backend == name])
        monkeypatch.setattr(child_probe, "check", self._check)

    def _check(self, card, _siblings, switches):
        self.checked.append(name := card.name + " without f16" * bool(switches))
        return self.outcomes.get(name, 0.01)

    def start(self):
        self.checked = []
        return selection.choose().chosen, self.checked


def test_the_order_is_cuda_then_vulkan_then_an_integrated_one_then_none(monkeypatch, home):
    pc = Pc(monkeypatch, home, RTX, IRIS, RADEON)
    for name in ("CUDA0", "Vulkan1", "Vulkan1 without f16", "Vulkan0", "Vulkan0 without f16"):
        selection.forget(home)
        assert pc.start() == (name.split()[:1], [*pc.outcomes, name])
        assert pc.start() == (name.split()[:1], [])
        assert selection.last_choice().switches == ({"GGML_VK_DISABLE_F16": "1"} if "f16" in name else {})
        pc.outcomes[name] = 9.0
    selection.forget(home)
    assert pc.start()[0] == []


def test_a_card_is_checked_once_for_each_driver_build_and_switch(monkeypatch, home):
    pc = Pc(monkeypatch, home, RTX)
    changes = [
        lambda: None,
        lambda: pc.found.append(replace(pc.found.pop(), driver="590.2")),
        lambda: pc.found.append(replace(pc.found.pop(), description="A newer RTX")),
        lambda: monkeypatch.setattr(backends, "build_of", lambda _: "another"),
        lambda: monkeypatch.setenv("GGML_CUDA_DISABLE_GRAPHS", "1"),
        lambda: home.gpu_checks.write_text("damaged"),
    ]
    for change in changes:
        change()
        assert [pc.start(), pc.start()] == [(["CUDA0"], ["CUDA0"]), (["CUDA0"], [])]


def test_a_full_or_busy_card_is_not_condemned(monkeypatch, home):
    pc = Pc(monkeypatch, home, RTX)
    pc.outcomes["CUDA0"] = Failure("full")
    assert [pc.start() for _ in range(3)] == 3 * [(["CUDA0"], ["CUDA0"])]
    pc.outcomes["CUDA0"] = Failure("hung")
    assert [pc.start() for _ in range(3)] == [([], ["CUDA0"]), ([], ["CUDA0"]), ([], [])]
    pc.outcomes.clear()
    later = time.time() + selection.RETRY_SECONDS
    monkeypatch.setattr(time, "time", lambda: later)
    assert pc.start() == (["CUDA0"], ["CUDA0"])


def test_the_chosen_card_is_vulkans_first_and_keeps_its_name(monkeypatch):
    monkeypatch.delenv(cards.VISIBLE, raising=False)
    monkeypatch.setattr(backends, "names", list)
    monkeypatch.setattr(backends, "load", lambda _: os.environ[cards.VISIBLE].split(","))
    monkeypatch.setenv(cards.KEEPALIVE, "0")
    assert [*cards.open_all([IRIS, RADEON], ["Vulkan1"]).items()] == [("Vulkan1", "2"), ("Vulkan0", "0")]
    assert cards.VISIBLE not in os.environ


def test_adapters_are_matched_as_ggml_lists_them(monkeypatch):
    system = [Adapter(at, "RTX", 0x10DE, "", uuid, None) for at, uuid in enumerate([b"a", b"a", b"b"])]
    monkeypatch.delenv(cards.VISIBLE, raising=False)
    assert [each.index for each in cards._as_ggml_sees(system)] == [0, 2]
    monkeypatch.setenv(cards.VISIBLE, "2, 1")
    assert [each.index for each in cards._as_ggml_sees(system)] == [2, 1]


def test_only_radeon_and_arc_cards_under_windows_are_kept_awake():
    arc, geforce = replace(IRIS, kind="gpu"), replace(RADEON, vendor=0x10DE)
    assert [c for c in (RADEON, arc, geforce, IRIS) if cards.is_evicted_when_idle(c, "win32")] == [
        RADEON,
        arc,
    ]
    assert not cards.is_evicted_when_idle(RADEON, "linux")
