"""What was said, and when."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Dictation:
    """How to transcribe."""

    language: str | None = None  # a code, a locale or an English name
    prompt: str | None = None
    temperature: float = 0
    words: bool = False  # time each word too
    translate: bool = False  # into English


@dataclass
class Transcript:
    language: str = ""
    duration: float = 0
    segments: list[dict[str, Any]] = field(default_factory=list)  # as OpenAI's verbose_json has them
    words: list[dict[str, Any]] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(segment["text"] for segment in self.segments).strip()

    def timed(self) -> str:
        lines = [f"[{clock(segment['start'])}] {segment['text'].strip()}" for segment in self.segments]
        return "\n".join(lines) or "(no speech)"

    def subtitles(self, *, vtt: bool) -> str:
        def stamp(seconds: float) -> str:
            whole, thousandths = divmod(round(seconds * 1000), 1000)
            point = "." if vtt else ","
            return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{point}{thousandths:03}"

        cues = [
            f"{number}\n{stamp(segment['start'])} --> {stamp(segment['end'])}\n{segment['text'].strip()}\n"
            for number, segment in enumerate(self.segments, 1)
        ]
        return "\n".join(["WEBVTT\n"] * vtt + cues)


def clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"
