"""The interface of a back end."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from appliance.media.process_pool import Progress
from appliance.models.config import Task
from appliance.models.entry import ModelEntry


@dataclass(frozen=True, kw_only=True)
class MediaParams:
    """One thing to make. The model's `defaults` are already in it; what is None is the back end's choice."""

    task: Task
    prompt: str
    seed: int  # from 0 to 2**31 - 1
    negative_prompt: str = ""
    width: int = 1024  # both are multiples of 16
    height: int = 1024
    steps: int | None = None
    guidance: float | None = None
    quality: str | None = None  # low, medium or high
    # PNG files. For "image", one to start from; for "edit", the references; for video, the first frame.
    images: tuple[Path, ...] = ()
    strength: float = 0.75  # how far "image" may depart from the one that it starts from
    mask: Path | None = None  # of the first image's size, white where that may change
    end_image: Path | None = None
    audio: Path | None = None  # a WAV file, already cut to the part that is wanted
    video: Path | None = None
    control_mode: str | None = None  # for "video_to_video"
    seconds: float = 5
    fps: int = 16
    lyrics: str = ""
    bpm: int | None = None
    keyscale: str | None = None
    timesig: int | None = None


def time_signature(beats: int) -> str:
    return "6/8" if beats == 6 else f"{beats}/4"


@dataclass(frozen=True)
class Made:
    path: Path
    used: frozenset[str]  # the settings that had an effect, by their names in a MediaParams
    notes: tuple[str, ...] = ()  # how else it differs from what was asked for


class Backend(Protocol):
    async def make(self, entry: ModelEntry, params: MediaParams, folder: Path, progress: Progress) -> Made:
        """Write one image, clip or sound into the empty folder. Cancelling stops the work itself.

        Raises Unavailable if something must be installed or started, InvalidRequest if the request is at
        fault, and WorkerFailed if the job broke.
        """
