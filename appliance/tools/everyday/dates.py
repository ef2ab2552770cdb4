"""The clock and the calendar."""

import re
import zoneinfo
from datetime import date, datetime

from dateutil.relativedelta import relativedelta

from appliance.errors import InvalidRequest

_PART = r"([-+]?) ?(\d{1,7}) ?(day|week|month|year)s?"


def now() -> datetime:
    return datetime.now().astimezone()


def _named(day: date) -> str:
    return f"{day:%A}, {day.day} {day:%B} {day.year} ({day.isoformat()})"


def time_in(place: str) -> str:
    """`place` is a zone's name or its city. Without one, it is where this PC is."""
    moment, wanted = now(), place.strip().lower().replace(" ", "_")
    if wanted in ("", "local", "here"):
        where = "here"
    else:
        zones = (z for z in zoneinfo.available_timezones() if f"/{z.lower()}".endswith(f"/{wanted}"))
        # The sign in a name such as Etc/GMT+2 is the reverse of what people mean.
        if not (where := min(zones, default="")) or re.search(r"[-+][1-9]", wanted):
            raise InvalidRequest("Expected the name of a time zone, such as Europe/Paris.")
        moment, where = moment.astimezone(zoneinfo.ZoneInfo(where)), f"in {where}"
    offset = f"{moment:%z}"
    return f"It is {moment:%H:%M} on {_named(moment.date())} {where}, at UTC{offset[:3]}:{offset[3:]}."


def _day(text: str, after: date) -> date:
    """One without a year is the next such day."""
    text = text.strip().lower()
    if text in ("", "today", "now"):
        return now().date()
    yearless = re.fullmatch(r"\d\d-\d\d", text)
    for written in [f"{after.year + more}-{text}" for more in range(9)] if yearless else [text]:
        try:
            day = datetime.fromisoformat(written).date()
        except ValueError:
            continue
        if day >= after or not yearless:
            return day
    raise InvalidRequest(f"Expected a date that exists, written as today's is: {now().date()}.")


def _span(text: str) -> relativedelta:
    """A minus sign holds for all that follows it, as in -1 year 2 months."""
    if not re.fullmatch(rf"(?:{_PART}(?:,? and |, ?| )?)+", text := text.strip().lower()):
        raise InvalidRequest("Expected whole days, weeks, months or years, such as -3 weeks.")
    span, sign = relativedelta(), ""
    for stated, count, unit in re.findall(_PART, text):
        sign = stated or sign
        span += relativedelta(**{f"{unit}s": int(sign + count)})
    return span


def _between(first: date, last: date) -> str:
    span, count = relativedelta(max(first, last), min(first, last)), abs((last - first).days)
    parts = f" ({span.years} years, {span.months} months and {span.days} days)" * (count != span.days)
    return f"{count} days{parts} {'before' if last < first else 'after'}"


def reckon(given: str, add: str = "", since: str = "") -> str:
    """A model does not know today's date, so it is never asked for it."""
    today = now().date()
    start = _day(since, today)
    day = _day(given, start)
    if add.strip() not in ("", "0"):
        try:
            return f"{_named(day)} plus {add} is {_named(day + _span(add))}."
        except (ValueError, OverflowError):
            raise InvalidRequest("That is outside the years 1 to 9999.") from None
    since_start = f" It is {_between(start, day)} {_named(start)}." * (start != today)
    said = f"{_named(day)} is {_between(today, day)} today, {_named(today)}.{since_start}"
    if day.year < today.year and start == today:  # a birthday, or a year that the model guessed
        coming = _day(f"{day:%m-%d}", today)
        said += f" The next one is {_named(coming)}, in {(coming - today).days} days."
    return said
