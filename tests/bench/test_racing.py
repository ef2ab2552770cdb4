"""How races are run and scored, and on what card."""

import sys
from contextlib import nullcontext
from dataclasses import replace

import psutil
import pytest

from appliance.bench.server_process import ServerProcess
from appliance.bench.workloads import Result, Workload
from appliance.engine.llama.gpu.devices import cpu
from appliance.errors import ApplianceError
from benchmarks import card, on_card, rows
from benchmarks.racing import Race, Side
from tests.support.hosts.lent_cpu import lent_cpu
from tests.support.random_weights import random_models


def timed(flags, *values):
    return Side(ServerProcess([]), flags, {"w": [Result(value, 0, 0) for value in values]} if values else {})


@pytest.mark.parametrize(
    ("unit", "expected"),
    [("tokens/s", "40 `-b`: **0.50x** (0.50 to 0.50)"), ("s", "10 `-a`: **0.50x** (0.42 to 0.75)")],
)
def test_a_column_shows_its_best_flags(unit, expected):
    peers = [timed("-a", 10, 10, 10), timed("-b", 20, 40, 60), timed("-c")]
    race = Race({"ours": [timed("", 10, 20, 30)], "theirs": peers, "broken": peers[2:]}, 3)
    assert race.row(Workload("w", "Work", unit, None)) == [f"Work ({unit})", "20", expected, "failed"]


def test_sides_take_turns_and_one_that_cannot_start_is_reported(setup, tmp_path):
    (damaged := tmp_path / "damaged.gguf").write_bytes(random_models.hybrid().read_bytes()[:-4096])
    sides = [Side(setup.ours(random_models.hybrid(), context=256), flags) for flags in "ab"]
    refusing = Side(ServerProcess([sys.executable, "-c", "exit('out of memory')"]), "c")
    row, others = rows.streams(2, 4).workload, []

    def run(server, seed):
        others.append(sum("serve" in child.cmdline() for child in psutil.Process().children()))
        return row.run(server, seed)

    before = sum("serve" in child.cmdline() for child in psutil.Process().children())
    race = Race({"ours": sides[:1], "theirs": [refusing, Side(setup.ours(damaged)), sides[1]]}, 1)
    race.run([replace(row, run=run)], together=False)
    assert set(others) == {before + 1}
    assert race.failures[0] == "theirs `c` did not start: out of memory"
    assert "damaged.gguf" in race.failures[1]
    assert "`b`: **" in race.row(row)[2]
    assert race.ours.counts[row.id].generated_tokens == 2 * 2 * 4  # with the run to warm up
    assert "a context of 256" in race.ours.plan


def test_holding_takes_all_but_what_is_to_be_left():
    with card.holding("CPU", cpu().memory()[0] - (1 << 28)) as held:
        assert held == 1 << 28
        assert max(child.memory_full_info().uss for child in psutil.Process().children(recursive=True)) > held


def test_a_model_too_large_for_the_card_is_not_made(setup, monkeypatch):
    small = card.Card("CUDA0", "GTX 1060", "CUDA", 6_000_000_000, False, None)
    monkeypatch.setattr(on_card, "chosen_card", lambda *_, **__: nullcontext(small))
    with pytest.raises(ApplianceError, match=r"18\.\d GB of weights do not fit in the 6\.0 GB that GTX 1060"):
        on_card.RACES["35b-whole"](setup)


@pytest.mark.slow
@pytest.mark.timeout(3600)  # it may have to compile llama-server
@pytest.mark.parametrize("whole", [True, False], ids=["whole", "small"])
def test_every_candidate_runs_on_a_lent_device(setup, tiny, whole):
    chosen = [rows.streams(2, 8), rows.prefill(64), rows.first_token(), rows.next_turn(200)]
    with lent_cpu() as worker:
        setup = replace(setup, model=tiny, worker=worker, small_card=1.8)
        report = (
            on_card.whole("qwen36_35b", chosen, setup) if whole else on_card.experts_in_ram(chosen, setup)
        )
    print(report)
    assert "did not start" not in report
    assert "failed" not in report
    assert report.count("**") == 2 * len(chosen) * (1 if whole else 3)
