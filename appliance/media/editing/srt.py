"""Reads subtitles in SRT or WebVTT."""

import html
import re
from dataclasses import dataclass

from pysubs2 import SSAFile

from appliance.errors import InvalidRequest

_TIMING = re.compile(r"-?\d+:\d\S*\s*-->")
# Only the formats' own styling: "a < b" and "<unknown>" are text.
_STYLING = re.compile(r"</?(?:[ibu]|font(?: [^<>]*)?)>|\{\\[^{}]*\}", re.IGNORECASE)
_VTT_TAG = re.compile(r"<[^<>]*>")


@dataclass(frozen=True)
class Cue:
    start: float
    end: float
    text: str


def _plain(marked: str, form: str) -> str:
    if form == "vtt":  # after a blank line come notes and the next cue's name
        return html.unescape(_VTT_TAG.sub("", marked.partition("\n\n")[0]))
    return _STYLING.sub("", marked)


def parse_srt(document: str) -> list[Cue]:
    """In the document's order, without the cues that have no text."""
    lines = [line.strip() for line in re.split(r"\r*\n|\r", document.replace("\ufeff", ""))]
    form = "vtt" if next(filter(None, lines), "").startswith("WEBVTT") else "srt"
    for number, line in enumerate(lines, 1):  # the library would show a line of bad times as text
        if _TIMING.match(line) and not any(cue.duration >= 0 for cue in SSAFile.from_string(line, form)):
            expected = "the times must look like 00:00:01,000 --> 00:00:02,500, the earlier first"
            raise InvalidRequest(f"srt, line {number}: {expected}.", param="srt")
    # It drops the number that ends each cue as the next one's, so the last is given one to drop.
    events = SSAFile.from_string("\n".join([*lines, "", "0"]), form, keep_html_tags=True)
    cues = [
        Cue(event.start / 1000, event.end / 1000, text)
        for event in events
        if (text := _plain(event.text.replace(r"\N", "\n"), form).strip()) and event.duration >= 0
    ]
    if not cues:
        raise InvalidRequest(
            "srt has no cues. Each is a line like 00:00:01,000 --> 00:00:02,500, then its text.", param="srt"
        )
    return cues
