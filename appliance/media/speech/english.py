"""Rewrites what espeak-ng would misread in English. It reads plain numbers and ordinals well."""

import re
from collections.abc import Callable

_NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?"
_MONTHS = [
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
]  # fmt: skip
_MONTH = "|".join(_MONTHS)
_SHORT_MONTHS = {month[:3]: month for month in _MONTHS} | {"Sept": "September"}
_CURRENCIES = {
    "$": ("dollar", "dollars", "cent", "cents"),
    "€": ("euro", "euros", "cent", "cents"),
    "£": ("pound", "pounds", "penny", "pence"),
    "₹": ("rupee", "rupees", "paisa", "paise"),
    "¥": ("yen", "yen", "sen", "sen"),
}
_SCALES = {"k": "thousand", "K": "thousand", "M": "million", "B": "billion", "bn": "billion"}
# A star stands where the plural has its ending.
_UNITS = {
    "°C": "degree* Celsius", "°F": "degree* Fahrenheit", "°": "degree*",
    "km/h": "kilometer* per hour", "mph": "mile* per hour", "m/s": "meter* per second",
    "km": "kilometer*", "m": "meter*", "cm": "centimeter*", "mm": "millimeter*", "mi": "mile*", "ft": "feet",
    "m²": "square meter*", "m³": "cubic meter*", "km²": "square kilometer*",
    "kg": "kilogram*", "g": "gram*", "mg": "milligram*", "lb": "pound*", "lbs": "pound*", "oz": "ounce*",
    "L": "liter*", "ml": "milliliter*", "mL": "milliliter*", "tsp": "teaspoon*", "tbsp": "tablespoon*",
    "kWh": "kilowatt hour*", "Wh": "watt hour*", "kW": "kilowatt*", "W": "watt*", "V": "volt*",
    "hPa": "hectopascal*", "dB": "decibel*", "lx": "lux", "ppm": "part* per million", "kcal": "calorie*",
    "Hz": "hertz", "kHz": "kilohertz", "MHz": "megahertz", "GHz": "gigahertz",
    "kB": "kilobyte*", "KB": "kilobyte*", "MB": "megabyte*", "GB": "gigabyte*", "TB": "terabyte*",
    "Mbps": "megabit* per second", "Gbps": "gigabit* per second",
    "ms": "millisecond*", "sec": "second*", "min": "minute*", "mins": "minute*",
    "h": "hour*", "hr": "hour*", "hrs": "hour*",
}  # fmt: skip
_UNIT = "|".join(map(re.escape, sorted(_UNITS, key=len, reverse=True)))
_TITLES = {"Dr": "Doctor", "Mr": "Mister", "Mrs": "Missus", "Ms": "Miz", "Prof": "Professor", "Mt": "Mount"}
_PHRASES = {"e.g.": "for example", "i.e.": "that is", "vs.": "versus", "approx.": "approximately"}
_FRACTIONS = {
    "1/2": "a half",
    "1/3": "a third",
    "2/3": "two thirds",
    "1/4": "a quarter",
    "3/4": "three quarters",
}


def _money(found: re.Match[str]) -> str:
    one, many, one_part, parts = _CURRENCIES[found[1]]
    if scale := found[3]:
        return f"{found[2]} {_SCALES.get(scale, scale.strip())} {many}"
    whole, _, cents = found[2].partition(".")
    if len(cents) not in (0, 2):
        return f"{found[2]} {many}"
    large, small = f"{whole} {one if whole == '1' else many}", int(cents or 0)
    change = f"{small} {one_part if small == 1 else parts}"
    return large if not small else change if whole == "0" else f"{large} and {change}"


def _measure(found: re.Match[str]) -> str:
    return f"{found[1]} {_UNITS[found[2]].replace('*', '' if found[1] == '1' else 's')}"


def _last_two(digits: str, if_none: str) -> str:
    return if_none if digits == "00" else f"oh {digits[1]}" if digits[0] == "0" else digits


def _time(found: re.Match[str]) -> str:
    hour, half = int(found[1]), (found[3] or "").upper()
    on_the_hour = "" if half else "o'clock" if 1 <= hour <= 12 else "hundred"
    return " ".join(filter(None, [str(hour), _last_two(found[2] or "00", on_the_hour), half and f"{half}M"]))


def _ordinal(day: str) -> str:
    number = int(day)
    return f"{number}{'th' if 10 < number < 14 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"


def _year(found: re.Match[str]) -> str:
    return found[0] if found[0].startswith("200") else f"{found[0][:2]} {_last_two(found[0][2:], 'hundred')}"


def _decade(found: re.Match[str]) -> str:
    tens = "hundreds tens twenties thirties forties fifties sixties seventies eighties nineties"
    return (
        "two thousands" if found[0].startswith("200") else f"{found[1] or ''} {tens.split()[int(found[2])]}"
    )


def _digits(found: re.Match[str]) -> str:
    return ", ".join(" ".join(group) for group in re.findall(r"\d+", found[0]))


_RULES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (rf"\b({'|'.join(_TITLES)})\.(?= [A-Z])", lambda found: _TITLES[found[1]]),
    (rf"\b(?:{'|'.join(map(re.escape, _PHRASES))})", lambda found: _PHRASES[found[0]]),
    (r"(?<=\w )([A-Z\d]\w+) St\.(?= [A-Z])", r"\1 Street."),
    (r"\bSt\.(?= [A-Z])", "Saint"),
    (r"\bSt\b(\.(?!$))?", "Street"),
    (r"(?:\bNo\. ?|#)(?=\d)", "number "),
    (r"\b([A-Z])\.(?= [A-Z])", r"\1"),
    (r"(?:\(\d{3}\) ?|\b\d{3}-)\d{3}-\d{4}\b", _digits),
    (r"\b\d{1,3}(?:\.\d{1,3}){3}\b", lambda found: found[0].replace(".", " dot ")),
    (r"\b(\d{4})-(0[1-9]|1[0-2])-([0-3]\d)\b", lambda d: f"{_MONTHS[int(d[2]) - 1]} {d[3]}, {d[1]}"),
    (rf"\b({'|'.join(_SHORT_MONTHS)})\b\.?(?= \d)", lambda found: _SHORT_MONTHS[found[1]]),
    (rf"\b({_MONTH}) ([0-3]?\d)\b(?![:.]\d)", lambda found: f"{found[1]} {_ordinal(found[2])}"),
    (r"(?<![\w-])([$€£]?\d[\d.,:]*)(?:-| ?\u2013 ?)(?=[$€£]?\d[\d.,:]*+(?!-))", r"\1 to "),
    (r"(?<![\d:.])(\d\d?)(?::([0-5]\d))? ?([AaPp])(?:[Mm]\b|\.[Mm]\b(?:\.(?!$))?)", _time),
    (r"(?<![\d:])([01]?\d|2[0-3]):([0-5]\d)(?!:?\d)()", _time),
    (r"(?<![\w)])[-\u2212](?=[$€£]?\d)", "minus "),
    (r"(?:\b(1[1-9]|20)|(?<=[Tt]he )|(?<=his )|(?<=her )|(?<=my )|')(\d)0'?s\b(?<!\b[01]0s)", _decade),
    (r"\b(\d+)s\b", r"\1 sec"),
    (rf"(?<![\d.,$€£₹¥])\b(?:1[1-9]|20)\d\d\b(?![.,]\d| ?(?:%|(?:{_UNIT})(?!\w)))", _year),
    (rf"([$€£₹¥])({_NUMBER})((?:[kKMB]|bn| thousand| [mb]illion| trillion)\b)?", _money),
    (rf"(?<![\w.])({_NUMBER}) ?({_UNIT})(?![\w/])", _measure),
    (r"(?<=\d) (?=(?:1/[234]|2/3|3/4)(?![\d/]))", " and "),
    (r"(?<![\d/])(?:1/[234]|2/3|3/4)(?![\d/])", lambda found: _FRACTIONS[found[0]]),
    (r"(?<=\d) ?[x\u00d7] ?(?=\d)", " times "),
    (r"(?<=\w)\^(?=\d)", " to the power of "),
    (r"[~≈] ?(?=\d)", "about "),
    (r" ?(?:->|=>|→) ?", " to "),
    (r"< ?(?=\d)", " less than "),
    (r"> ?(?=\d)", " more than "),
    (r" \(|\)(?= \w)", ", "),  # it would run through brackets without a pause
]
_COMPILED = [(re.compile(pattern, re.ASCII), replacement) for pattern, replacement in _RULES]


def as_spoken(sentence: str) -> str:
    for pattern, replacement in _COMPILED:
        sentence = pattern.sub(replacement, sentence)
    return " ".join(sentence.replace(")", "").split())
