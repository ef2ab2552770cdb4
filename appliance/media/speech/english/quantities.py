"""Large numbers, powers, fractions and units."""

import re
import unicodedata

from appliance.media.speech.english.rules import NUMBER, Found, Rules, any_of

_BY_LETTERS = {"k K": "thousand", "m M mn MM mil": "million", "b B bn Bn": "billion", "T tn": "trillion"}
SCALES = {letters: scale for spellings, scale in _BY_LETTERS.items() for letters in spellings.split()}
# A star stands where the plural has its ending.
_UNITS = {
    "°C": "degree* Celsius", "°F": "degree* Fahrenheit", "°": "degree*",
    "kph": "kilometer* per hour", "mph": "mile* per hour", "mpg": "mile* per gallon", "kn": "knot*",
    "km": "kilometer*", "m": "meter*", "cm": "centimeter*", "mm": "millimeter*", "µm": "micrometer*",
    "nm": "nanometer*", "mi": "mile*", "yd": "yard*", "ft": "feet", "ha": "hectare*",
    "kg": "kilogram*", "g": "gram*", "mg": "milligram*", "µg": "microgram*", "mcg": "microgram*",
    "ng": "nanogram*", "lb": "pound*", "lbs": "pound*", "oz": "ounce*", "fl oz": "fluid ounce*",
    "L": "liter*", "l": "liter*", "dL": "deciliter*", "dl": "deciliter*", "cl": "centiliter*",
    "ml": "milliliter*", "mL": "milliliter*", "µL": "microliter*", "µl": "microliter*", "gal": "gallon*",
    "tsp": "teaspoon*", "tbsp": "tablespoon*", "Tbsp": "tablespoon*",
    "mol": "mole*", "mmol": "millimole*", "µmol": "micromole*", "IU": "international unit*",
    "Wh": "watt hour*", "kWh": "kilowatt hour*", "MWh": "megawatt hour*", "mAh": "milliamp hour*",
    "Ah": "amp hour*", "W": "watt*", "mW": "milliwatt*", "kW": "kilowatt*", "MW": "megawatt*",
    "GW": "gigawatt*", "V": "volt*", "mV": "millivolt*", "kV": "kilovolt*", "mA": "milliamp*",
    "Ω": "ohm*", "kΩ": "kilo ohm*", "µF": "microfarad*", "hp": "horsepower", "Nm": "newton meter*",
    "Pa": "pascal*", "hPa": "hectopascal*", "kPa": "kilopascal*", "mbar": "millibar*",
    "psi": "pound* per square inch", "mmHg": "millimeter* of mercury", "inHg": "inches of mercury",
    "dB": "decibel*", "lx": "lux", "lm": "lumen*", "ppm": "part* per million", "ppb": "part* per billion",
    "kcal": "calorie*", "kJ": "kilojoule*", "bpm": "beat* per minute", "rpm": "revolution* per minute",
    "Hz": "hertz", "kHz": "kilohertz", "MHz": "megahertz", "GHz": "gigahertz", "fps": "frame* per second",
    "kB": "kilobyte*", "KB": "kilobyte*", "MB": "megabyte*", "GB": "gigabyte*", "TB": "terabyte*",
    "KiB": "kibibyte*", "MiB": "mebibyte*", "GiB": "gibibyte*", "TiB": "tebibyte*", "px": "pixel*",
    "kbps": "kilobit* per second", "Mbps": "megabit* per second", "Gbps": "gigabit* per second",
    "Mbit": "megabit*", "Gbit": "gigabit*",
    "ns": "nanosecond*", "µs": "microsecond*", "ms": "millisecond*", "sec": "second*", "secs": "second*",
    "min": "minute*", "mins": "minute*", "h": "hour*", "hr": "hour*", "hrs": "hour*",
    "wk": "week*", "wks": "week*", "yr": "year*", "yrs": "year*",
}  # fmt: skip
UNIT = any_of(_UNITS)
_POWERS = {"²": "square ", "2": "square ", "³": "cubic ", "3": "cubic "}
_AREAS = {
    unit + power: f"{word}{_UNITS[unit]}"
    for unit in ("mm", "cm", "m", "km", "ft")
    for power, word in _POWERS.items()
} | {f"sq{dot} {unit}": f"square {_UNITS[unit]}" for dot in ("", ".") for unit in ("m", "km", "ft", "mi")}
_MEASURES = _UNITS | _AREAS


def _one(words: str) -> str:
    return words.replace("*", "").replace("feet", "foot").replace("inches", "inch")


PER = {unit: _one(words) for unit, words in _MEASURES.items()} | {
    "s": "second", "s²": "second squared", "d": "day", "mo": "month"
}  # fmt: skip
PERIOD = any_of([*PER, "hour", "day", "night", "week", "month", "year", "person", "user", "dose", "gallon"])
_FRACTIONS = {
    "1/2": "a half", "1/3": "a third", "2/3": "two thirds", "1/4": "a quarter", "3/4": "three quarters",
    "1/8": "an eighth", "3/8": "three eighths", "5/8": "five eighths", "7/8": "seven eighths",
}  # fmt: skip
_FRACTION = rf"(?<![\d/])(?:{any_of(_FRACTIONS)})(?![\d/])"
_COUNTED = (
    "people|users|customers|subscribers|followers|views|viewers|visitors|downloads|residents|inhabitants|homes"
    "|jobs|votes|copies|units|shares|tokens|parameters?|params|rows|records|steps|words|years|tonnes|tons"
    "|dollars|euros|pounds"
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")


def is_attribute(found: Found) -> bool:
    """As in "a 5 km run", where the unit has no plural."""
    before = found.string[max(found.start() - 4, 0) : found.start()]
    return bool(re.search(r"(?<!\w)[Aa]n? $", before) and re.match(r" [a-z]", found.string[found.end() :]))


def _measure(found: Found) -> str:
    words = _MEASURES[found[3]]
    is_one = found[1] == "1" or found[2] == "-" or is_attribute(found)
    pers = "".join(f" per {PER.get(each, each)}" for each in found[4].split("/")[1:])
    return f"{found[1]} {_one(words) if is_one else words.replace('*', 's')}{pers}"


def _scaled(found: Found) -> str:
    return f"{found[1]} {SCALES[found[2]]}"


def _power(exponent: str) -> str:
    names = {"2": " squared", "3": " cubed"}
    return names.get(exponent) or f" to the power of {exponent.replace('-', 'minus ').lstrip('+')}"


SPELLINGS: Rules = [
    (r"(?<![\d.,])\d{1,3}(?:['\u2019]\d{3})+(?!\d)", lambda found: re.sub(r"\D", ",", found[0])),
    (r"[\u2010\u2011\u2012\u2212]", "-"),
    (r"\u03bc", "µ"),
    (r"[℃℉\u2126\u3380-\u33df]", lambda found: unicodedata.normalize("NFKC", found[0])),
    (r"(?<=\d) ?[°º] ?(?=[CF]\b)", "°"),
    (r"\b(\d{3}) ?°?([CF]) ?/ ?(\d{3}) ?°?([CF])\b", r"\1°\2 or \3°\4"),
    (r"(?:(?<=\bat )|(?<=\bto ))(\d{3}) ?([CF])\b", r"\1°\2"),  # an oven
    (r"[¼½¾⅓⅔⅛⅜⅝⅞]", lambda found: " " + unicodedata.normalize("NFKC", found[0]).replace("\u2044", "/")),
    (r"  +", " "),
]
GROUPS: Rules = [
    (r"(?<![\d.,])[1-9]\d{0,2}(?:\.\d{3}){2,}(?![.]?\d)", lambda found: found[0].replace(".", ",")),
    (
        r"(?<![\w.,:/-])(?<!\d )[1-9]\d{0,2}(?:(?: \d{3}){2,}| 0\d\d)(?![\d:])",
        lambda found: found[0].replace(" ", ","),
    ),
    (
        r"\b\d\d?(?:,\d\d)+,\d{3}\b",
        lambda found: f"{int(found[0].replace(',', '')[:30]):,}",
    ),  # lakhs and crores
    (r"(?<![\w.])(\d(?:\.\d+)?)[eE]([+-]?)0?(\d\d?)\b", r"\1 times 10^\2\3"),
]
RULES: Rules = [
    (r"(?<![\w)^])-(?=\.?\d)", "minus "),
    (r"(?<![\w.])\.(?=\d)", "0."),
    (rf"(?<![\w.])({NUMBER})({any_of(SCALES)})(?= (?:{_COUNTED})\b)", _scaled),
    (rf"(?<![\w.])(?!401k|[248]k)({NUMBER})(k|bn|mn|tn|(?<=\.\d)[KMB]|(?<=\.\d\d)[KMB])\b", _scaled),
    (r"\b([1-9])['\u2019\u2032] ?(\d\d?)(?:[\"\u201d\u2033]|'')", r"\1 foot \2"),
    (r"(?<=\d ft) (\d\d?) in\b", r" \1 inches"),
    (r"(?<=\d) ?[x\u00d7] ?(?=\d)", " times "),
    (rf"(\d ?(?:{UNIT})) [x\u00d7] (?=\d)", r"\1 by "),
    (r"(?<=\d)[x\u00d7](?= (?:daily|weekly|a day|a week|per)\b)", " times"),
    (r"(?<=\d)/(?=\d\d\d? ?mmHg)", " over "),
    (rf"(\d ?(?:{UNIT}))/(?=\d[\d.]* ?(?:{UNIT})\b)", r"\1 per "),
    (r"(?<=\d)/(?=(?:day|night|week|month|year|hour)\b)", " per "),
    (r"(?<=\d )(lbs?|oz|tsp|tbsp)\.(?= [a-z])", r"\1"),
    (rf"(?<!\d )({_FRACTION}) ?({UNIT})(?![\w/])", lambda found: f"{found[1]} {_one(_UNITS[found[2]])}"),
    (rf"(?<![\w.])({NUMBER})([ -]?)({any_of(_MEASURES)})((?:/(?:{PERIOD}))*)(?![\w/²³])", _measure),
    (r"(?<=\d) (tokens|words|beats|requests)/(?:s|sec)\b", r" \1 per second"),
    (rf"(?<=\d) (?={_FRACTION})", " and "),
    (_FRACTION, lambda found: _FRACTIONS[found[0]]),
    (r"(?:(?<=\d)|(?<=\b[A-Za-z]))⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda found: _power(found[0].translate(_RAISED))),
    (r"(?<=\w)\^([+-]?\d+(?:\.\d+)?)", lambda found: _power(found[1])),
    (r"[~≈] ?(?=\d)", "about "),
    (r"(?:±|\+/-) ?(?=\d)", " plus or minus "),
    (r" ?(?:->|=>|→) ?", " to "),
    (r"(?:≤|<=) ?(?=\d)", " at most "),
    (r"(?:≥|>=) ?(?=\d)", " at least "),
    (r"< ?(?=\d)", " less than "),
    (r"> ?(?=\d)", " more than "),
]
