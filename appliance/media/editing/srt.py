"""Reads SRT as people really have it, and WebVTT."""

import html
import re
from dataclasses import dataclass

from appliance.errors import InvalidRequest

_TIME = r"(?:(\d{1,3}):)?([0-5]?\d):([0-5]?\d)(?:[,.](\d{1,9}))?"
_TIMING = re.compile(rf"{_TIME}\s*-{{1,3}}>\s*{_TIME}(?:\s.*)?")
_MEANT_AS_TIMING = re.compile(r"-?\d+:\d\S*\s*-->")
# Only the formats' own styling: "a < b" and "<unknown>" are text.
_STYLING = re.compile(r"</?(?:[ibu]|font(?: [^<>]*)?)>|\{\\[^{}]*\}", re.IGNORECASE)
_VTT_TAG = re.compile(r"<[^<>]*>")


@dataclass(frozen=True)
class Cue:
    start: float
    end: float
    text: str


def _seconds(hours: str | None, minutes: str, seconds: str, fraction: str | None) -> float:
    return float(f"{int(hours or 0) * 3600 + int(minutes) * 60 + int(seconds)}.{fraction or 0}")


def _text(lines: list[str], is_vtt: bool, is_last: bool) -> str:
    if is_vtt:  # after a blank line come notes and the next cue's name
        return html.unescape(_VTT_TAG.sub("", "\n".join(lines[: [*lines, ""].index("")])))
    if not is_last and len(lines) > 1 and lines[-1].isdecimal():
        lines = lines[:-1]  # the next cue's number
    return _STYLING.sub("", "\n".join(filter(None, lines)))


def parse_srt(document: str) -> list[Cue]:
    """In the document's order, without the cues that have no text."""
    lines = [line.strip() for line in re.split(r"\r*\n|\r", document.replace("\ufeff", "").rstrip())]
    is_vtt = next(filter(None, lines), "").startswith("WEBVTT")
    blocks: list[tuple[float, float, list[str]]] = []
    for number, line in enumerate(lines, 1):
        if timing := _TIMING.fullmatch(line):
            start, end = _seconds(*timing.groups()[:4]), _seconds(*timing.groups()[4:])
            if end < start:
                raise InvalidRequest(f"srt, line {number}: the cue ends before it starts.", param="srt")
            blocks.append((start, end, []))
        elif _MEANT_AS_TIMING.match(line):
            raise InvalidRequest(
                f"srt, line {number}: the times must look like 00:00:01,000 --> 00:00:02,500.", param="srt"
            )
        elif blocks:
            blocks[-1][2].append(line)
    cues = [
        Cue(start, end, text)
        for number, (start, end, body) in enumerate(blocks, 1)
        if (text := _text(body, is_vtt, number == len(blocks)).strip())
    ]
    if not cues:
        raise InvalidRequest(
            "srt has no cues. Each is a line like 00:00:01,000 --> 00:00:02,500, then its text.", param="srt"
        )
    return cues
