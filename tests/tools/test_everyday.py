"""The clock, the calculator, dates and units."""

from datetime import datetime, timedelta, timezone

import pytest

from appliance.errors import InvalidRequest
from appliance.tools.everyday import dates
from appliance.tools.everyday.arithmetic import evaluate
from appliance.tools.everyday.units import convert
from appliance.tools.registry import Registry
from appliance.tools.sources.config import ToolConfig
from tests.tools.conftest import call, offered


@pytest.fixture
def friday(monkeypatch):
    monkeypatch.setattr(
        dates, "now", lambda: datetime(2026, 12, 25, 23, 30, tzinfo=timezone(timedelta(hours=1)))
    )


def test_sums():
    expected = {
        "0.1 + 0.2": "0.3",
        "17 \xd7 23 =": "391",
        "2^100": "1267650600228229401496703205376",
        "1/3": "0.333333333333333",
        "1 / 3 * 3": "1",
        "sqrt(2)^2": "2",
        "15% of 80": "12",
        "80 * 15%": "12",
        "-7 % 3": "2",
        "10 + 7 % 3": "11",
        "-7 // 2": "-4",
        "round(2.675, 2)": "2.68",
        "math.sin(pi)": "0",
        "cos(radians(60))": "0.5",
        "log(8, 2)": "3",
        "mean([1, 2, 6]) + 5!": "123",
        "12345678901234567890.5 * 2": "24691357802469135781",
        "10^80": "1e+80",
    }
    assert {expression: evaluate(expression) for expression in expected} == expected


def test_what_is_not_arithmetic_or_has_no_end_is_refused():
    refused = {
        "not an expression": [
            "open('f')",
            "().__class__",
            "'a' * 9",
            "1,234 + 1",
            "[1] * 9",
            "-" * 999 + "1",
            "",
        ],
        "too large": ["9^9^9^9", "factorial(10^9)", "sqrt(-1)", "ln(0)", "round(1, 10^9)", "1e9999"],
        "divides by zero": ["1/0"],
        "as a factor": ["80 + 15%"],
        "1000 characters": ["1+" * 999 + "1"],
    }
    for words, expressions in refused.items():
        for expression in expressions:
            with pytest.raises(InvalidRequest, match=words):
                evaluate(expression)


def test_the_time_here_and_elsewhere(friday):
    assert dates.time_in("") == "It is 23:30 on Friday, 25 December 2026 (2026-12-25) here, at UTC+01:00."
    assert "07:30 on Saturday, 26 December" in dates.time_in("Asia/Tokyo")
    assert "17:30 on Friday" in dates.time_in("new york")
    for place in ("../../etc/passwd", "Atlantis", "GMT+2"):
        with pytest.raises(InvalidRequest, match="time zone"):
            dates.time_in(place)


def test_dates(friday):
    assert "is Monday, 8 February 2027" in dates.reckon("today", "6 weeks and 3 days")
    assert "is Saturday, 25 October 2025" in dates.reckon("today", "-1 year, 2 months")
    assert "is Thursday, 29 February 2024" in dates.reckon("2024-01-31", "1 month")
    assert "(2027-01-01) is 7 days after today" in dates.reckon("01-01")
    assert dates.reckon("2023-12-31").endswith("(2026-12-31), in 6 days.")
    assert "(2028-02-29)" in dates.reckon("02-29")
    assert "(36 years, 7 months and 8 days) before today" in dates.reckon("1990-05-17")
    assert "It is 10 days after Monday, 1 January 2024" in dates.reckon("01-11", since="2024-01-01")
    for day, add in (("2026-02-30", ""), ("03/04/2026", ""), ("today", "99999 years"), ("today", "1.5 days")):
        with pytest.raises(InvalidRequest):
            dates.reckon(day, add)


def test_units():
    expected = {
        (5, "Miles", "km"): 8.04672,
        (212, "°F", "C"): 100,
        (20, "degrees Celsius", "fahrenheit"): 68,
        (60, "miles per hour", "km/h"): 96.56064,
        (100, "square feet", "m2"): 9.290304,
        (1, "m²", "cm^2"): 10000,
        (1, "imperial pints", "ml"): 568.26125,
        (8, "fluid ounces", "cups"): 1,
        (2, "gb", "MB"): 2000,
        (16, "Mb", "MB"): 2,
        (1, "MW", "mW"): 1e9,
    }
    found = {asked: float(convert(*asked).split(" = ")[1].split()[0]) for asked in expected}
    assert found == pytest.approx(expected)
    assert "US measures" in convert(1, "gallon", "l")
    for source, target in (("kg", "m"), ("USD", "EUR"), ("m**9**9**9**9", "m"), ("", "m"), ("m/", "m")):
        with pytest.raises(InvalidRequest):
            convert(1, source, target)


def test_a_model_uses_them(qwen, friday):
    calls = (
        call("current_time"),
        call("calculate", expression="17*23"),
        call("calculate_date", date="today", add="-1 day"),
        call("convert_units", value=1, from_unit="inch", to_unit="cm"),
    )
    qwen.will_say("\n".join(calls), "There.")
    question = "What day is it, and was 1 days ago? What is 17*23, and 1 inch in cm?"
    reply = qwen.chat(messages=[{"role": "user", "content": question}], sogni_tools="auto")
    assert offered(qwen) == ["current_time", "calculate", "calculate_date", "convert_units"]
    assert [result["ok"] for result in reply["sogni_tool_results"]] == [True] * 4
    assert all(words in qwen.prompts[1] for words in ("23:30", "391", "Thursday, 24", "2.54 centimeter"))


def test_the_owner_can_turn_them_off():
    assert "calculate" not in [tool.spec.name for tool in Registry(ToolConfig(everyday_tools=False)).built_in]
