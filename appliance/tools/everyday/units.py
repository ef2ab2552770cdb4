"""Converts between units, with Pint."""

import functools
import re
import threading
from typing import Any

import pint

from appliance.errors import InvalidRequest

MAX_NAME = 60
# What people mean by these. To Pint they are the coulomb, the farad, the millibarn and so on.
_EVERYDAY = {"c": "degC", "f": "degF", "k": "kelvin", "kb": "kB", "mb": "MB", "gb": "GB", "tb": "TB"}
_EVERYDAY |= {"kmh": "km/hour", "fl oz": "floz", "mpg": "mile/gallon", "kwh": "kWh", "mbps": "Mbit/s"}
_AMERICAN = re.compile(r"\b(gallon|quart|pint|cup|fluid_ounce|ton)\b")
# Pint would work out any arithmetic in a name, however long that took. So a power has one digit.
_NAME = re.compile(r"(?:(?:[^\W\d²³¹⁰-⁹]|°)++(?:(?:\^|\*\*)?-?\d|[²³])?(?: ?[/*] ?| |$))+")
_lock = threading.Lock()  # a registry is not safe between threads


@functools.cache
def _registry() -> Any:
    return pint.UnitRegistry()


def _unit(name: str) -> Any:
    name = " ".join(name.split())
    plain = re.sub(r"^(degrees? |° ?)(?=.)", "", name.lower())
    plain = re.sub(r"^(imperial|uk) ", "imperial_", plain.removeprefix("us ")).replace("fluid o", "fluid_o")
    plain = plain.replace("nautical m", "nautical_m").replace("light y", "light_y")
    plain = f"{name[0]}bit" if name in ("Mb", "Gb") else plain
    for spelling in (_EVERYDAY.get(plain, plain if " " in name or "bit" in plain else name), plain):
        if len(spelling) <= MAX_NAME and _NAME.fullmatch(spelling):
            try:
                return _registry().parse_units(re.sub(r"(?<=[a-z])([23])\b", r"^\1", spelling))
            except (pint.PintError, ValueError, TypeError, AssertionError):
                continue
    raise InvalidRequest(f"There is no unit {name!r:.60}. Spell it out in English. Currencies are not known.")


def convert(value: float, source: str, target: str) -> str:
    with _lock:
        given, wanted = _unit(source), _unit(target)
        try:
            result = _registry().Quantity(float(value), given).to(wanted).magnitude
        except (pint.PintError, ArithmeticError, ValueError):
            raise InvalidRequest(f"{given} cannot be converted to {wanted}.") from None
        said = f"{value:.12g} {given} = {result:.10g} {wanted}"
    return said + " (in US measures; for British ones, say imperial)" * bool(_AMERICAN.search(said))
