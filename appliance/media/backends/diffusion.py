"""Makes images and clips with stable-diffusion.cpp, in a child process."""

import asyncio
import importlib.util
from pathlib import Path

from appliance.errors import InvalidRequest, Unavailable
from appliance.media.backends.base import Brief
from appliance.media.backends.diffusion_settings import Setup, read_setup
from appliance.media.workshop import Progress, Workshop
from appliance.models.entry import ModelEntry
from appliance.store.bundle import is_frozen

_TASKS = ("image", "edit", "video", "animate", "video_to_video")
_MOST_PROMPT_BYTES = 5000  # the library's parser recurses for each one


def is_installed() -> bool:
    return importlib.util.find_spec("stable_diffusion_cpp") is not None


def _check(brief: Brief) -> None:
    if brief.task not in _TASKS:
        raise InvalidRequest(f"The diffusion back end cannot do {brief.task}; it does {', '.join(_TASKS)}.")
    if brief.task in ("edit", "animate") and not (brief.images or brief.end_image):
        raise InvalidRequest(f"There is no image to {brief.task}.")
    if brief.task != "edit" and len(brief.images) > 1:
        raise InvalidRequest(f"The task {brief.task} starts from one image, not {len(brief.images)}.")
    if (
        max(len(text.encode(errors="replace")) for text in (brief.prompt, brief.negative_prompt))
        > _MOST_PROMPT_BYTES
    ):
        raise InvalidRequest(f"A prompt for this model may have at most {_MOST_PROMPT_BYTES} bytes.")
    if not 0 <= brief.strength <= 1:
        raise InvalidRequest("The strength must be from 0 to 1.")
    if brief.task == "video_to_video" and not brief.video:
        raise InvalidRequest("There is no video to follow.")
    if brief.task == "video_to_video" and brief.control_mode not in (None, "canny"):
        raise InvalidRequest(
            f"This model follows a video's edges: use the control mode canny, not {brief.control_mode}."
        )


def _make(setup: Setup, brief: Brief, folder: Path) -> Path:
    from appliance.media.backends import diffusion_jobs  # only the child needs Pillow and FFmpeg

    return diffusion_jobs.make(setup, brief, folder)


class Diffusion:
    def __init__(self, workshop: Workshop) -> None:
        self._workshop = workshop
        self._turn = asyncio.Lock()
        self._cpu_only: bool | None = None

    async def make(self, entry: ModelEntry, brief: Brief, folder: Path, progress: Progress) -> Path:
        _check(brief)
        setup = read_setup(entry)
        if not is_installed():
            raise Unavailable(
                "This executable was built without the diffusion back end; use the release executable."
                if is_frozen()
                else "The diffusion back end is not installed. Run: python packaging/run.py --diffusion"
            )
        async with self._turn:
            if self._cpu_only not in (None, setup.cpu_only):  # a process chooses its devices once
                await self._workshop.rest()
            self._cpu_only = setup.cpu_only
            return await self._workshop.run(_make, setup, brief, folder, progress=progress)
