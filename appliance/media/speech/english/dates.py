"""Dates and times."""

from appliance.media.speech.english.quantities import UNIT
from appliance.media.speech.english.rules import DASH, Found, Rules, any_of

_MONTHS = [
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
]  # fmt: skip
_DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_SHORT_MONTHS = {month[:3]: month for month in _MONTHS} | {"Sept": "September"}
_SHORT_DAYS = {day[:3]: day for day in _DAYS} | {"Tues": "Tuesday", "Thur": "Thursday", "Thurs": "Thursday"}
_IN_FULL = _SHORT_MONTHS | _SHORT_DAYS
_MONTH, _SHORT_MONTH, _SHORT_DAY = map(any_of, (_MONTHS, _SHORT_MONTHS, _SHORT_DAYS))
_NAME = any_of([*_MONTHS, *_DAYS, *_IN_FULL])
_DAY = r"(0?[1-9]|[12]\d|3[01])(?:st|nd|rd|th)?"
_HALF = r"([AaPp])(?:[Mm]\b|\.[Mm]\b(?:\.(?!$))?)"
_MONEY = r"(?:[A-Z]\w+ )?(?:dollar|euro|pound|yen|rupee|franc)"
_NOT_A_COUNT = rf"(?![:.,]\d| ?(?:%|(?:{UNIT})(?!\w))| {_MONEY})"


def _last_two(digits: str, if_none: str) -> str:
    return if_none if digits == "00" else f"oh {digits[1]}" if digits[0] == "0" else digits


def _time(found: Found) -> str:
    hour, seconds, half = int(found[1]), int(found[3] or 0), (found[4] or "").upper()
    on_the_hour = "" if half else "o'clock" if 1 <= hour <= 12 else "hundred"
    words = [str(hour), _last_two(found[2] or "00", on_the_hour), half and f"{half}M"]
    if not (hour or half or int(found[2])):
        words = ["midnight"]
    return " ".join(filter(None, [*words, f"and {seconds} sec" if seconds else ""]))


def _ordinal(day: str) -> str:
    number = int(day)
    return f"{number}{'th' if 10 < number < 14 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"


def _days(first: str, last: str | None) -> str:
    return " to ".join(map(_ordinal, filter(None, [first, last])))


def _in_figures(found: Found) -> str:
    """Where either number could be the month, both are said as they stand."""
    first, second, year = int(found[1]), int(found[3]), found[4]
    if not (0 < min(first, second) <= 12 and max(first, second) <= 31):
        return found[0]
    if len(year) == 2 and max(first, second) > 12:  # or it would be taken for a day
        year = f"'{year}"
    if first > 12 or found[2] == ".":
        return f"{first} {_MONTHS[second - 1]} {year}" if second <= 12 else found[0]
    return f"{_MONTHS[first - 1]} {second}, {year}" if second > 12 else f"{first}, {second}, {year}"


def _year(found: Found) -> str:
    return found[0] if found[0].startswith("200") else f"{found[0][:2]} {_last_two(found[0][2:], 'hundred')}"


def _decade(found: Found) -> str:
    tens = "hundreds tens twenties thirties forties fifties sixties seventies eighties nineties"
    return (
        "two thousands" if found[0].startswith("200") else f"{found[1] or ''} {tens.split()[int(found[2])]}"
    )


IN_FIGURES: Rules = [
    (r"(?<=\d-\d\d)T(\d\d:\d\d(?::\d\d)?)(?:\.\d+)?(Z\b)?", lambda at: f" at {at[1]}{' UTC' * bool(at[2])}"),
    (
        r"(?<![\w/.-])(\d{4})([-/.])(0[1-9]|1[0-2])\2(0[1-9]|[12]\d|3[01])\b(?!-\d)",
        lambda date: f"{_MONTHS[int(date[3]) - 1]} {date[4]}, {date[1]}",
    ),
    (r"(?<![\w/.-])(\d\d?)([-/.])(\d\d?)\2((?:19|20)\d\d|(?<=/)\d\d)\b(?![/.-]\d)", _in_figures),
    (rf"\b(\d\d?)-({_SHORT_MONTH})-(\d{{4}}|\d\d)\b", r"\1 \2 \3"),
]
RULES: Rules = [
    (
        rf"\b({_NAME})\.?{DASH}({_NAME})\b",
        lambda ends: " to ".join(_IN_FULL.get(e, e) for e in ends.groups()),
    ),
    (rf"\b({_SHORT_DAY})\b\.?(?=,? (?:\d|(?:{_MONTH}|{_SHORT_MONTH})\b))", lambda found: _IN_FULL[found[1]]),
    (rf"\b({_SHORT_MONTH})\b\.?(?= \d)", lambda found: _IN_FULL[found[1]]),
    (rf"(?:(?<=\d )|(?<=\d(?:st|nd|rd|th) ))({_SHORT_MONTH})\b", lambda found: _IN_FULL[found[1]]),
    (
        rf"(?:\b([Tt]he) )?(?<![\d:.,])\b{_DAY}(?:{DASH}{_DAY})? (?:of )?({_MONTH})\b(?! \d\d?\b(?!:))",
        lambda date: f"{date[1] or 'the'} {_days(date[2], date[3])} of {date[4]}",
    ),
    (
        rf"\b({_MONTH}) {_DAY}(?:{DASH}{_DAY})?\b(?![:.]\d)",
        lambda date: f"{date[1]} {_days(date[2], date[3])}",
    ),
    (r"(?<=\d) ?- ?(?=\d[\d.,]*+ ?=)", " minus "),  # in a sum, and so no range
    (rf"(?<=\d)( ?[AaPp]\.?[Mm]\.?)(?:{DASH}| - )(?=\d)", r"\1 to "),
    (rf"(?<=\d) - (?=\d\d?:\d|[\d.]+ ?(?:%|(?:{UNIT})\b))", " to "),
    (rf"(?<=\d(?:st|nd|rd|th)){DASH}(?=\d)", " to "),
    (rf"(?<![\w-])(\d[\d.,:]*+){DASH}(?=\d[\d.,:]*+(?!-\d))", r"\1 to "),
    (rf"(?<![\d:.])(\d\d?)(?:[:.]([0-5]\d)(?::([0-5]\d))?)? ?{_HALF}", _time),
    (r"(?<![\d:])([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?(?!:?\d)()", _time),
    (r"(?<![\d:])(\d{1,3}):(\d)(?![\d:])", r"\1 to \2"),
    (r"\b24/7\b", "24 7"),
    (r"(?:\b(1[1-9]|20)|(?<=[Tt]he )|(?<=his )|(?<=her )|(?<=my )|')(\d)0'?s\b(?<!\b[01]0s)", _decade),
    (r"\b(\d+) ?h ?(\d+) ?m(?:in)?(?![A-Za-z])", r"\1 h \2min"),
    (r"\b(\d+)m(?:in)? ?(?=\d+s\b)", r"\1 min "),
    (r"(?<![\w.])(\d+(?:\.\d+)?)s\b", r"\1 sec"),
    (
        rf"(?<![\d.,^])\b(?:1[1-9]|20)\d\d\b{_NOT_A_COUNT}",
        _year,
    ),
    (rf"\b({_MONTH}(?: \d+\w\w,)?) '(\d\d)\b", r"\1 \2"),
]
