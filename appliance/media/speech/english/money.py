"""Sums of money."""

from appliance.media.speech.english.quantities import PER, PERIOD, SCALES, is_attribute
from appliance.media.speech.english.rules import DASH, NUMBER, Found, Rules, any_of


def _dollars(kind: str) -> tuple[str, str, str, str]:
    return f"{kind}dollar", f"{kind}dollars", "cent", "cents"


# Each with its plural, and its hundredth with its plural.
_BY_SIGNS = {
    "$": _dollars(""),
    "US$ USD": _dollars("US "),
    "C$ CA$ CAD": _dollars("Canadian "),
    "A$ AU$ AUD": _dollars("Australian "),
    "NZ$ NZD": _dollars("New Zealand "),
    "HK$ HKD": _dollars("Hong Kong "),
    "€ EUR": ("euro", "euros", "cent", "cents"),
    "£ GBP": ("pound", "pounds", "penny", "pence"),
    "₹ INR Rs. Rs": ("rupee", "rupees", "paisa", "paise"),
    "¥ JPY": ("yen", "yen", "sen", "sen"),
    "CN¥ CNY RMB": ("yuan", "yuan", "fen", "fen"),
    "₩ KRW": ("won", "won", "jeon", "jeon"),
    "R$ BRL": ("real", "reais", "centavo", "centavos"),
    "CHF": ("Swiss franc", "Swiss francs", "centime", "centimes"),
}
_CURRENCIES = {sign: names for signs, names in _BY_SIGNS.items() for sign in signs.split()}
_SIGN = any_of(_CURRENCIES)
_SCALE = rf"(?:{any_of(SCALES)}| (?:(?i:thousand|[mb]illion|trillion|lakh|crore)|[mb]n|[MB](?![\w-])))\b"
_WITH_COMMA = r"(\d{1,3}(?:\.\d{3})+|\d+),(\d\d)"  # as most of Europe writes it: 1.234,56 €
_AMOUNT = rf"{NUMBER}(?:{_SCALE})?"
_SUM = rf"({NUMBER})({_SCALE})?"


def _scaled(number: str, scale: str | None) -> str:
    return f"{number} {SCALES.get(scale.strip(), scale.strip())}" if scale else number


def _sum(found: Found) -> str:
    one, many, one_part, parts = _CURRENCIES[found[1]]
    if is_attribute(found) and not found[6]:
        many = one
    per = f" per {PER.get(found[6], found[6])}" if found[6] else ""
    whole, _, cents = found[2].partition(".")
    if found[4]:
        return f"{_scaled(found[2], found[3])} to {_scaled(found[4], found[5])} {many}{per}"
    if found[3] or len(cents) not in (0, 2):
        return f"{_scaled(found[2], found[3])} {many}{per}"
    large, small = f"{whole} {one if whole == '1' else many}", int(cents or 0)
    change = f"{small} {one_part if small == 1 else parts}"
    return (large if not small else change if whole == "0" else f"{large} and {change}") + per


def _sign_first(found: Found) -> str:
    return f"{found[2]}{found[1]}"


RULES: Rules = [
    (
        rf"(?<![\d.,]){_WITH_COMMA}(?= ?(?:{_SIGN})(?![A-Za-z]))|(?<=€){_WITH_COMMA}\b",
        lambda found: f"{(found[1] or found[3]).replace('.', '')}.{found[2] or found[4]}",
    ),
    (r"(?<![\d.,])([1-9]\d{0,2})\.(\d{3})(?= ?€)", r"\1,\2"),
    (
        rf"(?<![\w.,$€£])({_AMOUNT}(?:{DASH}{_AMOUNT})?) ?({_SIGN})(?<!\.)(?![A-Za-z]| ?\d)",
        _sign_first,
    ),
    (rf"(?<![A-Za-z])({_SIGN})-(?=\d)", r"minus \1"),
    (rf"(?<![\w)])-(?=(?:{_SIGN})\d)", "minus "),
    (r"(?<=[$€£])(?=\.\d)", "0"),
    (
        rf"(?<![A-Za-z])({_SIGN}) ?{_SUM}(?:(?:{DASH}|(?= to \1?{NUMBER}{_SCALE}) to )\1?{_SUM})?"
        rf"(?: ?/ ?({PERIOD})\b)?",
        _sum,
    ),
    (
        rf"(?<![\w.])(\d\d?\.\d+|\d\d?(?=p/))p\b(?!\.m)(?:/({PERIOD})\b)?",
        lambda found: f"{found[1]} pence" + (f" per {PER.get(found[2], found[2])}" if found[2] else ""),
    ),
    (r"(?<![\w.])(\d\d?)(¢|p\b(?!\.m))", lambda found: f"{found[1]} {_small_change(found)}"),
]


def _small_change(found: Found) -> str:
    return _CURRENCIES["$" if found[2] == "¢" else "£"][2 if found[1] == "1" else 3]
