"""`appliance bench --tools`, and the race on public sets. The slow tests here run SmolLM3-3B."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from appliance.bench.client import Target
from appliance.bench.tool_cases import CASES
from appliance.bench.tool_report import is_right, report
from appliance.system.cores import default_threads
from benchmarks.tool_calls import berkeley
from benchmarks.tool_calls.asking import calls_in_text
from benchmarks.tool_calls.comparison import OURS, THEIRS, Comparison, shortfalls, table
from tests.support import files
from tests.support.server import COMMAND, environment
from tests.tools.conftest import call

CALL = {"name": "f", "arguments": {"a": {"name": "inner"}}}
# The aims that docs/status.md says are not met.
KNOWN_SHORTFALLS = {
    "berkeley": [],
    "house": [
        "Appliance is right less often in the kind house.",
        "Appliance is not right more often in all.",
    ],
}
WRITTEN = json.dumps(CALL)


def right_reply(case):
    def first(values):
        return {key: value[-1] if isinstance(value, tuple) else value for key, value in values.items()}

    said = [
        call(name, **{k: v for k, v in first(values).items() if v is not None}) for name, values in case.calls
    ]
    return case.words or "\n".join(reversed(said)) or "No."


def test_the_report_counts_each_skill_and_shows_each_mistake(qwen):
    replies = [right_reply(case) for cases in CASES.values() for case in cases]
    replies[0], replies[-1] = "It is sunny.", call("set_light", room="hall", on=False)
    qwen.will_say(*replies)
    lines = list(report(Target(qwen.url, qwen.key)))
    assert lines[:3] == [
        "Makes one call: 3 of 4",
        """  To "What is the weather in Lisbon today?" it said 'It is sunny.'""",
        "Works out the values: 4 of 4",
    ]
    assert lines[-2].endswith('it called set_light {"room": "hall", "on": false}')
    assert lines[-1].startswith("Right in 18 of 20")


@pytest.mark.parametrize(
    ("made", "right"),
    [
        ([{"city": "lisbon"}], True),
        ([{"city": "Lisbon", "days_ahead": 1}], False),
        ([{"city": "Lisbon"}] * 2, False),
        ([{}], False),
    ],
)
def test_a_call_is_right_only_with_the_right_values(made, right):
    assert is_right(CASES["Makes one call"][0], "", [("get_weather", values) for values in made]) == right


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (f"<tool_call>\n{WRITTEN}\n</tool_call>\nThen:\n<tool_call>{WRITTEN}", 2),
        (f"<tool_call>[{WRITTEN}, {WRITTEN}]</tool_call>", 2),
        (f"```json\n{WRITTEN}\n```", 1),
        (f"<tool_call>{WRITTEN[:-1]}</tool_call>", 0),
        ('{"name": "Ada"}', 0),
    ],
)
def test_calls_left_in_the_text_count_for_the_other_side(text, count):
    assert calls_in_text(text) == [CALL] * count


def test_a_tie_or_a_lost_kind_falls_short():
    def side(seconds, **right):
        return [{"kind": kind, "right": each, "seconds": seconds} for kind, each in right.items()]

    assert not list(shortfalls({OURS: side(1, a=True, b=True), THEIRS: side(1, a=True, b=False)}))
    assert len(list(shortfalls({OURS: side(2, a=False, b=True), THEIRS: side(1, a=True, b=False)}))) == 3


@pytest.mark.slow
def test_berkeleys_samples_share_no_case_and_its_checker_tells_right_from_wrong():
    reported, other = ({case.id for case in berkeley.sample(number)} for number in (0, 1))
    assert (len(reported), reported & other) == (200, set())
    case = berkeley.cases_of("single")[1]
    verdicts = [case.is_right([{"name": "math_factorial", "arguments": {"number": n}}]) for n in (5, 6, "5")]
    assert verdicts == [True, False, False]


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_the_command_on_a_trained_model(home):
    command = [*COMMAND, "bench", files.smollm3(), "--tools", "--home", home.root]
    printed = subprocess.check_output(command, env=environment(), text=True)
    assert "It calls tools in its own format, hermes. It can think." in printed
    assert "Makes one call: 4 of 4" in printed


@pytest.mark.slow
@pytest.mark.timeout(4 * 3600)
@pytest.mark.parametrize("name", ["berkeley", pytest.param("house", marks=pytest.mark.posix)])
def test_we_are_right_more_often_than_llama_server(name, tmp_path):
    """ASSIST_MINI may name the set's folder, in place of a clone."""
    comparison, folder = (
        Comparison(files.smollm3(), tmp_path, default_threads()),
        os.environ.get("ASSIST_MINI"),
    )
    results = comparison.berkeley() if name == "berkeley" else comparison.house(folder and Path(folder))
    assert list(shortfalls(results)) == KNOWN_SHORTFALLS[name], table(results)
