"""Numbers that are names, and so are said digit by digit: telephone numbers, codes and addresses."""

import re

from appliance.media.speech.english.quantities import UNIT
from appliance.media.speech.english.rules import Found, Rules

_PHONE_CUE = r"\b(?i:call|dial|ring|text|phone|telephone|tel|fax|mobile|cell|hotline)"
_CODE_CUE = r"\b(?i:PIN|code|passcode|extension|ZIP|(?:account|order|tracking|serial|phone) number)"
_FILLER = r"(?:[.:]| (?:is|me|us|him|her|them|on|at|number))* "
_END = rf"(?![\w-]|[.,:/]\d| ?(?:%|(?:{UNIT})(?!\w)))"
_COUNTED = r"(?! (?:people|times|[a-z]{2,}[^siu\W]s)\b)"  # "call 200 customers"


def _spelled(digits: str) -> str:
    groups = re.findall(r"\d+", digits)
    if len(groups) == 1 and len(digits) > 7:  # nobody can follow more without a pause
        groups = re.findall(r"\d{4}$|\d{1,3}" if len(digits) % 4 else r"\d{4}", groups[0])
    return "plus " * digits.startswith("+") + ", ".join(map(" ".join, groups))


def _all(found: Found) -> str:
    return _spelled(found[0])


def _after_cue(found: Found) -> str:
    return found[1] + _spelled(found[2])


def _long_enough(found: Found) -> str:
    return _all(found) if sum(map(str.isdigit, found[0])) >= 8 else found[0]


def _local(found: Found) -> str:
    """Ranges have round ends, or a word that announces them."""
    before = found.string[max(found.start() - 12, 0) : found.start()]
    is_range = re.search(r"(?i)\b(from|between|pages|pp\.|lines|years|about|around) $", before)
    is_round = found[1][-1] in "05" and found[2].endswith(("00", "50"))
    return found[0] if is_range or is_round else _all(found)


RULES: Rules = [
    (r"(\b(?i:sort code):? (?:is )?)(\d\d-\d\d-\d\d)\b", _after_cue),
    (rf"(\b(?i:(?:card|account|number) ending(?: in| with)?) )(\d{{4}}){_END}", _after_cue),
    (rf"(\b(?i:account){_FILLER})(\d{{6,}}){_END}(?<!000)", _after_cue),
    (r"(\b[A-Z]{2,}-)(\d{4,}(?:-\d+)+)\b", _after_cue),
    (r"\b(?i:ext)\.? ?(?=\d)", "extension "),
    (r"(?<![\d.])(?!\d+(?:\.000)+\b)\d{1,3}(?:\.\d{1,3}){3}\b", lambda found: found[0].replace(".", " dot ")),
    (
        rf"(?<![\w+])\+\d{{1,15}}(?:[ .-]?\(\d{{1,4}}\) ?\d{{1,8}})?(?:[ .-]\d{{1,8}}){{0,5}}{_END}",
        _long_enough,
    ),
    (r"(?<![\w.-])(?:1[ .-])?(?:\(\d{3}\) ?|\d{3}[.-])\d{3}[ .-]\d{4}\b", _all),
    (r"(?<![\w.-])1-8\d\d-(?=[A-Z]{2})", lambda found: f"{_all(found)}, "),
    (r"(?<![\w.-])(?:\d{3} \d{3} \d{4}|\d{3}-\d\d-\d{4}|\d{4}([ -])\d{4}\1\d{4}\1\d{4})\b", _all),
    (rf"(?<![\w.,:/-])(?<!\d )(?:\(0\d{{1,4}}\)|0\d{{1,4}})(?:[ -]\d{{2,8}}){{1,4}}{_END}", _long_enough),
    (rf"({_PHONE_CUE}{_FILLER})(\d{{3,}}(?:[ -]\d{{2,}}){{0,4}}){_END}{_COUNTED}", _after_cue),
    (rf"({_CODE_CUE}{_FILLER})(\d{{4,}}(?:-\d{{2,}})*|(?<=extension )\d{{3}}){_END}", _after_cue),
    (rf"(, [A-Z]{{2}} )(\d{{5}}(?:-\d{{4}})?){_END}", _after_cue),
    (rf"(?<![\w.,$€£-])([2-9]\d\d)-(\d{{4}}){_END}{_COUNTED}", _local),
    (r"(?<![\d.,])(?!\d+000000\b)\d{13,}\b", _all),
]
