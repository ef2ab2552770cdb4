"""Takes secrets out of what is about to be stored."""

import re
from typing import Any

from appliance.access.callers import environment_key

MARK = "[REDACTED]"

_NAME = r"(?:(?:api|private)[_-]?key|authorization|passw(?:or)?d|secret|(?:access|auth|refresh)[_-]?token)"
_SECRET_NAME = re.compile(rf"(?i)(?:\w{{0,40}}[_-])?(?:{_NAME}|token|cookie)")
# What a group matches is kept. Each pattern starts at a fixed word, so that the search takes linear time.
_SECRETS = [
    re.compile(pattern)
    for pattern in (
        r"()-----BEGIN [A-Z ]{1,40}-----(?s:.*?)(?:-----END [A-Z ]{1,40}-----|\Z)",
        r"(?i)(\b(?:bearer|authorization: basic) {1,9})[\w.~+/=-]{8,}",
        r"()(?<![\w-])eyJ[\w-]{5,}+\.[\w-]{5,}+\.[\w-]*",
        r"()ak-[0-9a-f]{8}-[0-9a-f]{8,}",
        r"()\b(?:w?sk-|pk-|hf_|gh[pousr]_|github_pat_|xox[abp]-|AKIA|AIza)[\w-]{16,}",
        r"(?i)([?&](?:x-amz-|x-goog-)?(?:signature|sig|credential|security-token|token|key)=)[^&\s\"')]+",
        rf"(?i)({_NAME}\\?[\"']? {{0,9}}[:=] {{0,9}}\\?[\"']?)"
        r"(?!bearer |basic |\[REDACTED)[^\s\"'\\,;&]{6,}",
        r"(://[^\s/:@]{1,99}:)[^\s/@]{1,200}(?=@)",
        r"(\b[0-9a-f]{8})[0-9a-f]{24}(?=\.[a-z0-9]{2,5}\b)",  # an asset's name lets anyone read it
    )
]


def redact(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            redact(key): MARK if isinstance(item, str) and _SECRET_NAME.fullmatch(key) else redact(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [*map(redact, value)]
    if isinstance(value, str) and len(value) > 5:
        if key := environment_key():
            value = value.replace(key, MARK)
        for pattern in _SECRETS:
            value = pattern.sub(rf"\1{MARK}", value)
    return value
