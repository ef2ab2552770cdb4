"""POST /v1/images/generations and /v1/images/edits"""

import asyncio
import contextlib
import functools
import time
from typing import Annotated, Literal

from litestar.response.base import ASGIResponse
from msgspec import Meta, Struct, field

from appliance.api.http.body import read_body, read_form
from appliance.api.http.routes import ApiRequest, Json, action
from appliance.api.media.jobs import job
from appliance.errors import InvalidRequest, Unavailable, invalid
from appliance.media.generation.job_runner import MediaRequest
from appliance.media.generation.sizes import MAX_SIDE, parse_shape
from appliance.media.input.sources import blamed_on
from appliance.models.config import Task
from appliance.models.entry import ModelEntry
from appliance.tools.creative.images import REDRAWN, redrawing
from appliance.tools.tool import UNITS
from appliance.tools.tool_context import ToolContext

Prompt = Annotated[str, Meta(max_length=32_000)]
_QUALITIES = {"low": "low", "medium": "medium", "standard": "medium", "auto": None}


class ImageRequest(Struct, kw_only=True):
    prompt: Annotated[str, Meta(min_length=1, max_length=32_000)]
    model: str | None = None
    n: Annotated[int, Meta(ge=1, le=16)] = 1
    size: str = "auto"
    quality: Literal["auto", "low", "medium", "high", "xhigh", "max", "standard", "hd"] = "auto"
    seed: int | None = None
    steps: Annotated[int, Meta(ge=1, le=100)] | None = None
    guidance_scale: Annotated[float, Meta(ge=0, le=20)] | None = None
    negative_prompt: Prompt | None = None
    response_format: Literal["url", "b64_json"] | None = None
    output_format: Literal["png", "jpeg", "webp"] | None = None
    background: Literal["auto", "opaque"] = "auto"
    stream: bool = False


class ImageLink(Struct):
    image_url: str


class EditRequest(ImageRequest, kw_only=True):
    image: Annotated[list[bytes], Meta(max_length=16)] = field(default_factory=list)
    images: Annotated[list[ImageLink], Meta(max_length=16)] = field(default_factory=list)
    mask: bytes | ImageLink = b""


def size_of(text: str) -> tuple[float | None, float | None]:
    if text == "auto":
        return None, None
    with blamed_on("size"):
        width, height = parse_shape(text)
    if not 16 <= min(width, height) <= max(width, height) <= MAX_SIDE:
        raise invalid("size", f"Each side may be from 16 to {MAX_SIDE} pixels.")
    return width, height


async def _model_for(request: ApiRequest, name: str | None, images: int) -> tuple[ModelEntry, Task]:
    """With no model that follows instructions, one that redraws a picture does what it can."""
    models = request.services.models
    task: Task = "edit" if images else "image"
    try:
        return await models.for_request(name, request.user, task), task
    except (Unavailable, InvalidRequest):
        if images == 1:
            with contextlib.suppress(Unavailable, InvalidRequest):
                return await models.for_request(name, request.user, "image"), "image"
        raise


async def _answer(
    request: ApiRequest, body: ImageRequest, sources: list[str | bytes], mask: str | bytes = b""
) -> ASGIResponse:
    width, height = size_of(body.size)
    entry, task = await _model_for(request, body.model, len(sources))
    redraws = task == "image" and bool(sources)

    async def work(context: ToolContext) -> Json:
        from appliance.media.input.pictures import convert_picture

        media, data = context.media, []
        wanted = MediaRequest(
            task=task,
            prompt=body.prompt,
            seed=body.seed,
            width=width,
            height=height,
            images=[
                await media.take(source, f"image[{index}]", "image") for index, source in enumerate(sources)
            ],
            mask=await media.take(mask, "mask", "image") if mask else None,
            fields={
                "strength": redrawing(0.6, masked=bool(mask)) if redraws else None,
                "steps": body.steps,
                "guidance": body.guidance_scale,
                "negative_prompt": body.negative_prompt,
                "quality": _QUALITIES.get(body.quality, "high"),
            },
        )
        requests = wanted.variations(body.n)
        assets, warnings = await media.jobs.make(media.owner, entry, requests, context.progress)
        for asset, one in zip(assets, requests, strict=True):
            if body.output_format and asset.about["mime_type"] != f"image/{body.output_format}":
                asset = await media.jobs.edit(
                    media.owner, functools.partial(convert_picture, asset.path), body.output_format
                )
            item: Json = {"seed": one.seed}
            if body.response_format != "b64_json":
                item["url"] = media.state.url(asset)
            if body.response_format != "url":
                item["b64_json"] = await asyncio.to_thread(asset.path.read_bytes)
            data.append(item)
        about = asset.about
        now = int(time.time())
        facts = {
            "size": f"{about['width']}x{about['height']}",
            "output_format": about["mime_type"].removeprefix("image/"),
            "warnings": [REDRAWN] * redraws + warnings,
        }
        return {"created": now, "created_at": now, "model": entry.id, "data": data} | facts

    name = "image_edit" if sources else "image_generation"
    return job(request, entry, UNITS["image.standard"] * body.n, work, name, stream=body.stream)


@action("/v1/images/generations", body=ImageRequest, reply=Json, streams=True)
async def generate_images(request: ApiRequest) -> ASGIResponse:
    """Make pictures from a prompt."""
    return await _answer(request, await read_body(request, ImageRequest), [])


@action("/v1/images/edits", uploads=True, form=EditRequest, reply=Json, streams=True)
async def edit_images(request: ApiRequest) -> ASGIResponse:
    """Change pictures by instructions."""
    body = await read_form(request, EditRequest)
    if not (body.image or body.images):
        raise invalid("image", "This field is required.")
    mask = body.mask.image_url if isinstance(body.mask, ImageLink) else body.mask
    return await _answer(request, body, [*body.image, *(link.image_url for link in body.images)], mask)
