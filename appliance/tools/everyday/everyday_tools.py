"""The everyday tools as a model sees them. None of them can reach a file or the network."""

import asyncio
from collections.abc import Callable

from appliance.chat.conversation import Schema, ToolSpec
from appliance.tools.everyday import arithmetic, dates
from appliance.tools.fields import NUMBER, TEXT, record, text
from appliance.tools.tool import Arguments, Outcome, ServerTool
from appliance.tools.tool_context import ToolContext


def _tool(name: str, description: str, parameters: Schema, work: Callable[[Arguments], str]) -> ServerTool:
    async def run(arguments: Arguments, _context: ToolContext) -> Outcome:
        return Outcome(await asyncio.to_thread(work, arguments))

    spec = ToolSpec(name, description, parameters)
    return ServerTool(spec=spec, run=run, family="creative-tools", only_here=True)


def _convert(given: Arguments) -> str:
    from appliance.tools.everyday.units import convert  # Pint is slow to import

    return convert(given["value"], given["from_unit"], given["to_unit"])


TOOLS = [
    _tool(
        "current_time",
        "Get today's date and the time now.",
        record({}, timezone=text("Only for another place, such as Asia/Tokyo.")),
        lambda given: dates.time_in(given.get("timezone", "")),
    ),
    _tool(
        "calculate",
        "Work out arithmetic exactly.",
        record({"expression": text("Such as (12.5 + 3) * sqrt(2) ^ 3.")}),
        lambda given: arithmetic.evaluate(given["expression"]),
    ),
    _tool(
        "calculate_date",
        "Get a date's weekday and how many days it is from today, or add to it.",
        record(
            {"date": text("today, or 2031-03-09, or 07-04 for the next 4 July.")},
            add=text("Only to add, such as 3 days or -2 months."),
            since=text("Only to count from a date that the user gave."),
        ),
        lambda given: dates.reckon(given["date"], given.get("add", ""), given.get("since", "")),
    ),
    _tool(
        "convert_units",
        "Convert a measurement, such as miles to km or fahrenheit to celsius.",
        record({"value": NUMBER, "from_unit": TEXT, "to_unit": TEXT}),
        _convert,
    ),
]
