"""Ollama's `keep_alive`: how long a model stays loaded after a request."""

import math
import re

from appliance.errors import invalid

KeepAlive = float | str | None

_UNITS = {
    "ns": 1e-9,
    "us": 1e-6,
    "\u00b5s": 1e-6,
    "\u03bcs": 1e-6,
    "ms": 1e-3,
    "s": 1,
    "m": 60,
    "h": 3600,
    "": 1,
}
_NUMBER = r"(?:[0-9]{1,30}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})"
_PART = rf"({_NUMBER})({'|'.join(filter(None, _UNITS))}|\Z)"


def seconds_kept(given: KeepAlive) -> float | None:
    """Seconds, or a duration as Go writes it, such as 1h30m. Less than none means for ever."""
    if given is None or given == "":
        return None
    if isinstance(given, str):
        if not re.fullmatch(rf"[-+]?(?:{_PART}){{1,9}}", given):
            raise invalid("keep_alive", 'Expected seconds, or a duration such as "10m" or "1h30m".')
        size = sum(float(number) * _UNITS[unit] for number, unit in re.findall(_PART, given))
        given = -size if given.startswith("-") else size
    return math.inf if given < 0 else given
