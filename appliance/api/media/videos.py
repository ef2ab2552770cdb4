"""POST /v1/videos/generations"""

import functools
import time
from typing import Annotated

from litestar.response.base import ASGIResponse
from msgspec import Meta, Struct

from appliance.api.http.body import read_form
from appliance.api.http.routes import ApiRequest, Json, action
from appliance.api.media.images import Prompt, size_of
from appliance.api.media.jobs import job
from appliance.errors import invalid
from appliance.media.generation.job_runner import MediaRequest
from appliance.media.session import MAX_VIDEO_SECONDS
from appliance.models.config import Task
from appliance.tools.tool import UNITS
from appliance.tools.tool_context import ToolContext


class VideoRequest(Struct, kw_only=True):
    model: str | None = None
    video: bytes = b""
    image: bytes = b""
    prompt: Prompt = ""
    negative_prompt: Prompt | None = None
    seed: int | None = None
    size: str = "auto"
    duration: Annotated[float, Meta(gt=0, le=MAX_VIDEO_SECONDS)] | None = None
    num_steps: Annotated[int, Meta(ge=1, le=100)] | None = None
    cfg_strength: Annotated[float, Meta(ge=0, le=20)] | None = None
    stream: bool = False


@action("/v1/videos/generations", uploads=True, form=VideoRequest, reply=Json, streams=True)
async def generate_video(request: ApiRequest) -> ASGIResponse:
    """Give a `video` a soundtrack. With none, make a clip from the prompt and any `image`."""
    body = await read_form(request, VideoRequest)
    if not (body.video or body.prompt):
        raise invalid("video", "Send a video to give sound to, or a prompt to make one from.")
    task: Task = "video_to_audio" if body.video else "animate" if body.image else "video"
    width, height = size_of(body.size)
    entry = await request.services.models.for_request(body.model, request.user, task)

    async def work(context: ToolContext) -> Json:
        from appliance.media.editing.operations import stitch

        media = context.media
        video = await media.take(body.video, "video", "video") if body.video else None
        seconds = min(body.duration or MAX_VIDEO_SECONDS, video.seconds) if video else body.duration or 5
        wanted = MediaRequest(
            task=task,
            prompt=body.prompt,
            seed=body.seed,
            width=width,
            height=height,
            video=video,
            images=[await media.take(body.image, "image", "image")] if body.image else [],
            fields={
                "seconds": seconds,
                "steps": body.num_steps,
                "guidance": body.cfg_strength,
                "negative_prompt": body.negative_prompt,
            },
        ).variations(1)
        (made,), warnings = await media.jobs.make(media.owner, entry, wanted, context.progress)
        item: Json = {"seed": wanted[0].seed}
        if video:
            item["audio_url"] = media.state.url(made)
            made = await media.jobs.edit(
                media.owner, functools.partial(stitch, [video.path], audio=made.path), "mp4"
            )
        return {
            "created": int(time.time()),
            "model": entry.id,
            "warnings": warnings,
            "data": [item | {"url": media.state.url(made)}],
        }

    units = UNITS["audio.standard" if body.video else "video.vendor.standard"]
    return job(request, entry, units, work, "video_generation", stream=body.stream)
