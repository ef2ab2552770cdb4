"""POST /v1/videos/generations"""

import functools
import time
from typing import Annotated, Literal

from litestar import post
from litestar.response.base import ASGIResponse
from msgspec import Meta, Struct

from appliance.api.body import read_form
from appliance.api.gate import UPLOADS, ApiRequest
from appliance.api.media.images import Prompt, size_of
from appliance.api.media.jobs import job
from appliance.api.services import services_of
from appliance.api.translation import invalid
from appliance.media.session import MOST_VIDEO_SECONDS
from appliance.media.studio import Wish
from appliance.runs.store import Json
from appliance.tools.context import ToolContext
from appliance.tools.tool import UNITS


class VideoRequest(Struct, kw_only=True):
    model: str | None = None
    video: bytes = b""
    image: bytes = b""
    prompt: Prompt = ""
    negative_prompt: Prompt | None = None
    seed: int | None = None
    size: str = "auto"
    duration: Annotated[float, Meta(gt=0, le=MOST_VIDEO_SECONDS)] | None = None
    num_steps: Annotated[int, Meta(ge=1, le=100)] | None = None
    cfg_strength: Annotated[float, Meta(ge=0, le=20)] | None = None
    stream: bool = False


def _task_of(body: VideoRequest) -> Literal["video_to_audio", "animate", "video"]:
    if body.video:
        return "video_to_audio"
    return "animate" if body.image else "video"


@post(
    "/v1/videos/generations",
    status_code=200,
    opt={UPLOADS: True, "form": VideoRequest, "reply": Json, "streams": True},
)
async def generate_video(request: ApiRequest) -> ASGIResponse:
    """Give a `video` a soundtrack. With none, make a clip from the prompt and any `image`."""
    body = await read_form(request, VideoRequest)
    if not (body.video or body.prompt):
        raise invalid("video", "Send a video to give sound to, or a prompt to make one from.")
    task = _task_of(body)
    width, height = size_of(body.size)
    entry = await services_of(request.scope).models.for_request(body.model, request.user, task)

    async def work(context: ToolContext) -> Json:
        from appliance.media.editing.operations import stitch

        media = context.media
        video = await media.take(body.video, "video", "video") if body.video else None
        seconds = min(body.duration or MOST_VIDEO_SECONDS, video.seconds) if video else body.duration or 5
        wish = Wish(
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
        (made,) = await media.studio.make(media.owner, entry, wish, context.progress)
        item: Json = {"seed": wish[0].seed}
        if video:
            item["audio_url"] = media.state.url(made)
            made = await media.studio.edit(
                media.owner, functools.partial(stitch, [video.path], audio=made.path), "mp4"
            )
        return {
            "created": int(time.time()),
            "model": entry.id,
            "data": [item | {"url": media.state.url(made)}],
        }

    units = UNITS["audio.standard" if body.video else "video.vendor.standard"]
    return job(request, entry, units, work, "video_generation", stream=body.stream)
