"""Reads JSON as people write it in settings files, and copy it out of them."""

import json
import re
from typing import Any

from appliance.errors import InvalidRequest

# The first kind is a Windows path that was typed as it is, and so may end in a backslash.
_STRING = r'"[A-Za-z]:\\(?!\\)[^"\n]*"|"(?:[^"\\\n]|\\.)*"?'
_STRING_OR_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)|[\u00a0\u200b]")
_STRING_OR_LAST_COMMA = re.compile(rf"({_STRING})|,(?=\s*(?:[\]}}]|\Z))")
_ESCAPE = re.compile(r'\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})')
_CURLY = "[\u201c\u201d\u201e]"


def looks_like_json(text: str) -> bool:
    return bool(re.match(rf'\s*(```|//|/\*|[{{\[]|("|{_CURLY}).{{0,200}}?("|{_CURLY})\s*:)', text))


def read_loose_json(text: str) -> Any:
    """With comments, trailing commas, a code fence, unescaped Windows paths, or no outer braces."""
    text = re.sub(r"(?m)^[ \t]*```\w*[ \t]*$", "", text)
    if '"' not in text:
        text = re.sub(_CURLY, '"', text)
    text = _STRING_OR_COMMENT.sub(
        lambda at: _escaped(at[1]) if at[1] else " " + "\n" * at[0].count("\n"), text
    )
    text = _STRING_OR_LAST_COMMA.sub(lambda at: at[1] or "", text)
    try:
        return json.loads(f"{{{text}}}" if text.lstrip().startswith('"') else text, object_pairs_hook=_once)
    except json.JSONDecodeError as error:
        is_curly = re.search(_CURLY, text.split("\n")[error.lineno - 1])
        cause = "it has curly quotes, where JSON needs straight ones" if is_curly else error.msg
        raise InvalidRequest(f"The JSON cannot be read at line {error.lineno}: {cause}.") from error
    except (RecursionError, ValueError) as error:
        raise InvalidRequest("The JSON is nested too deeply, or has too long a number.") from error


def _escaped(string: str) -> str:
    """In "C:\\notes" as it is typed, the backslash starts no line break."""
    if not (
        re.search(r"\b[A-Za-z]:\\(?![\\/\"])|^\"[A-Za-z]:\\\"$", string) or "\\" in _ESCAPE.sub("", string)
    ):
        return string
    share = "\\\\" * string.startswith('"\\\\')
    return '"' + share + re.sub(r"\\+", r"\\\\", string[1:])


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if found.setdefault(name, value) != value:
            raise InvalidRequest(f"The JSON has {name!r:.80} twice in one place. Keep one.")
    return found
