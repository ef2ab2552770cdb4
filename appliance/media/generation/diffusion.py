"""Makes images and clips with stable-diffusion.cpp, in a child process."""

import asyncio
from pathlib import Path

from appliance.errors import InvalidRequest, Unavailable
from appliance.media.generation.backend import Made, MediaParams
from appliance.media.generation.diffusion_settings import Setup, read_setup
from appliance.media.process_pool import ProcessPool, Progress
from appliance.models.entry import ModelEntry
from appliance.models.obstacles import missing_back_end

_TASKS = ("image", "edit", "video", "animate", "video_to_video")
_MAX_PROMPT_BYTES = 5000  # the library's parser recurses for each one


def _check(params: MediaParams) -> None:
    if params.task not in _TASKS:
        raise InvalidRequest(f"The diffusion back end cannot do {params.task}; it does {', '.join(_TASKS)}.")
    if params.task in ("edit", "animate") and not (params.images or params.end_image):
        raise InvalidRequest(f"There is no image to {params.task}.")
    if params.task != "edit" and len(params.images) > 1:
        raise InvalidRequest(f"The task {params.task} starts from one image, not {len(params.images)}.")
    prompts = params.prompt, params.negative_prompt
    if any(len(text.encode(errors="replace")) > _MAX_PROMPT_BYTES for text in prompts):
        raise InvalidRequest(f"A prompt for this model may have at most {_MAX_PROMPT_BYTES} bytes.")
    if not 0 <= params.strength <= 1:
        raise InvalidRequest("The strength must be from 0 to 1.")
    if params.task == "video_to_video" and not params.video:
        raise InvalidRequest("There is no video to follow.")
    if params.task == "video_to_video" and params.control_mode not in (None, "canny"):
        raise InvalidRequest(
            f"This model follows a video's edges: use the control mode canny, not {params.control_mode}."
        )


def _make(setup: Setup, params: MediaParams, folder: Path) -> Made:
    from appliance.media.generation import diffusion_jobs  # only the child needs Pillow and FFmpeg

    return diffusion_jobs.make(setup, params, folder)


class Diffusion:
    def __init__(self, process_pool: ProcessPool) -> None:
        self._process_pool = process_pool
        self._turn = asyncio.Lock()
        self._cpu_only: bool | None = None

    async def make(self, entry: ModelEntry, params: MediaParams, folder: Path, progress: Progress) -> Made:
        _check(params)
        setup = read_setup(entry)
        if missing := missing_back_end("diffusion"):
            raise Unavailable(missing)
        async with self._turn:
            if self._cpu_only not in (None, setup.cpu_only):  # a process chooses its devices once
                await self._process_pool.rest()
            self._cpu_only = setup.cpu_only
            return await self._process_pool.run(_make, setup, params, folder, progress=progress)
