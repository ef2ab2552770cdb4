"""Applies the rules to a sentence, in the order that lets each kind of number claim its own."""

import re

from appliance.media.speech.english import dates, digits, money, quantities
from appliance.media.speech.english.rules import Rules, any_of

_TITLES = {"Dr": "Doctor", "Mr": "Mister", "Mrs": "Missus", "Ms": "Miz", "Prof": "Professor", "Mt": "Mount"}
_PHRASES = {"e.g.": "for example", "i.e.": "that is", "vs.": "versus", "approx.": "approximately"}

_RULES: Rules = [
    *quantities.SPELLINGS,
    (rf"\b({any_of(_TITLES)})\.(?= [A-Z])", lambda found: _TITLES[found[1]]),
    (rf"\b(?:{any_of(_PHRASES)})", lambda found: _PHRASES[found[0]]),
    (r"(?<=\w )([A-Z\d]\w+) St\.(?= [A-Z])", r"\1 Street."),
    (r"\bSt\.(?= [A-Z])", "Saint"),
    (r"\bSt\b(\.(?!$))?", "Street"),
    (r"(?:\bNo\. ?|№ ?|#)(?=\d)", "number "),
    (r"\b([A-Z])\.(?= [A-Z])", r"\1"),
    *dates.IN_FIGURES,
    *digits.RULES,
    *quantities.GROUPS,
    *money.RULES,
    *dates.RULES,
    *quantities.RULES,
    (r" \(|\)(?= \w)", ", "),  # it would run through brackets without a pause
]
_COMPILED = [(re.compile(pattern, re.ASCII), replacement) for pattern, replacement in _RULES]


def as_spoken(sentence: str) -> str:
    for pattern, replacement in _COMPILED:
        sentence = pattern.sub(replacement, sentence)
    return " ".join(sentence.replace(")", "").split())
