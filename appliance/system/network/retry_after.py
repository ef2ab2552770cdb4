"""How long another server asks us to wait."""

import contextlib
import email.utils
import math
import re
import time
from collections.abc import Mapping


def seconds_asked(headers: Mapping[str, str]) -> int | None:
    """By Retry-After, as a number or a date, or else by a RateLimit that is used up, as the hub sends."""
    stated = headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]{1,6}", stated):
        return int(stated)
    with contextlib.suppress(ValueError, OverflowError):
        return max(math.ceil(email.utils.parsedate_to_datetime(stated).timestamp() - time.time()), 0)
    window = re.search(r"\br=0\s*;\s*t=([0-9]{1,6})\b", headers.get("ratelimit", ""))
    return int(window[1]) if window else None
