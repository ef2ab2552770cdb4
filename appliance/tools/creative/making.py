"""The few steps that every creative tool is a recipe over."""

import asyncio
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from appliance.errors import InvalidRequest, ModelNotFound
from appliance.media.assets import Asset
from appliance.media.generation.job_runner import MediaRequest
from appliance.media.generation.sizes import parse_shape
from appliance.models.config import Task
from appliance.models.entry import ModelEntry
from appliance.tools.creative.declaring import variations, without_effect
from appliance.tools.tool import Arguments, Outcome
from appliance.tools.tool_context import ToolContext

# Arguments that steer a hosted service, and that no back end here has a place for.
_WITHOUT_EFFECT = (
    *("loraStrength", "expandPrompt", "generateAudio", "composer_mode", "creativity", "language"),
    *("reference_audio_identity_url", "audio_identity_strength", "detailer_strength"),
    *("first_frame_strength", "last_frame_strength"),
)


def _asks_for(value: object) -> bool:
    """A switch that is off asks for nothing, but a strength of 0 does."""
    return value is not None and value is not False and value != ""


class Maker:
    """One call's work. What it makes is not yet among the session's results."""

    def __init__(self, arguments: Arguments, context: ToolContext, stages: int = 1) -> None:
        self.arguments, self.context = arguments, context
        self.pick = context.media.pick
        self.warnings = [without_effect(name) for name in _WITHOUT_EFFECT if _asks_for(arguments.get(name))]
        self._stages, self._stage = stages, -1
        self._details: dict[str, Any] = {}

    def _progress(self, done: float) -> None:
        self.context.progress(min((self._stage + done) / self._stages, 1))

    async def model(self, *tasks: Task) -> tuple[ModelEntry, Task]:
        """For the first task that any model does. One that is named but absent gives way to the default."""
        choice, arguments = self.context.choice, self.arguments
        task = await asyncio.to_thread(lambda: next((task for task in tasks if choice.able(task)), tasks[0]))
        name = arguments.get("model") if task in ("image", "edit", "music") else arguments.get("videoModel")
        try:
            return await asyncio.to_thread(choice.for_task, task, name), task
        except (ModelNotFound, InvalidRequest):
            entry = await asyncio.to_thread(choice.for_task, task)
            self.warnings.append(f"No model {name!r:.60} does this here, so {entry.id} was used.")
            return entry, task

    def wanted(self, task: Task, prompt: str | None = None, **given: Any) -> MediaRequest:
        """From the arguments that all tools spell alike, and any fields that are given."""
        get = self.arguments.get
        shape = parse_shape(get("aspectRatio") or "") if get("aspectRatio") else None
        width = get("width")
        height = get("height")
        if shape and min(shape) >= 64 and not (width or height):
            width, height = shape
        if (side := get("targetResolution")) and not (width or height):
            width, height = (side, None) if shape and shape[0] < shape[1] else (None, side)
        own = {name: given.pop(name) for name in [*given] if name in MediaRequest.__dataclass_fields__}
        fields = {
            "negative_prompt": get("negativePrompt"),
            **{name: get(name) for name in ("guidance", "lyrics", "keyscale")},
            "quality": {"xhigh": "high", "max": "high"}.get(
                get("gptImageQuality", ""), get("gptImageQuality")
            ),
            **{name: round(self.arguments[name]) for name in ("steps", "fps") if get(name)},
        }
        wanted = MediaRequest(
            task=task, prompt=get("prompt", "") if prompt is None else prompt, fields=fields | given
        )
        seed = int(get("seed", -1))
        return replace(
            wanted,
            **{"seed": seed, "width": width, "height": height, "shape": shape, "scale": get("scale", 1)}
            | own,
        )

    async def make(self, *requests: MediaRequest, count: int | None = None) -> list[Asset]:
        """`count` of each, or as many as the arguments ask for."""
        entry, _ = await self.model(requests[0].task)
        each = [one for wanted in requests for one in wanted.variations(count or variations(self.arguments))]
        self._stage += 1
        self._details = {"model_id": entry.id, "metadata": {"seeds": [wanted.seed for wanted in each]}}
        await self.context.lease.aclose()
        media = self.context.media
        assets, warnings = await media.jobs.make(media.owner, entry, each, self._progress)
        self.warnings += warnings
        return assets

    async def edit(
        self, operation: Callable[..., None], suffix: str = "mp4", *, quick: bool = False, **arguments: Any
    ) -> Asset:
        """Assets among the arguments become their files."""

        def file_of(value: Any) -> Any:
            if isinstance(value, list):
                return [file_of(item) for item in value]
            return value.path if isinstance(value, Asset) else value

        self._stage += not quick
        await self.context.lease.aclose()
        job = functools.partial(operation, **{name: file_of(value) for name, value in arguments.items()})
        media = self.context.media
        given = [
            each for value in arguments.values() for each in (value if isinstance(value, list) else [value])
        ]
        if suffix == "mp4" and any(
            isinstance(x, Asset) and "has_picture_subtitles" in x.about for x in given
        ):
            self.warnings.append("Subtitles that are pictures were left out, as an MP4 cannot hold them.")
        return await media.jobs.edit(media.owner, job, suffix, None if quick else self._progress)

    def outcome(self, assets: list[Asset]) -> Outcome:
        if (suffix := self.arguments.get("outputFormat")) and not all(
            asset.path.suffix[1:].replace("jpeg", "jpg") == suffix.replace("jpeg", "jpg") for asset in assets
        ):
            self.warnings.append(without_effect("outputFormat"))
        warnings = [*dict.fromkeys(self.warnings)]
        return Outcome(" ".join(["Done.", *warnings]), self._details | {"warnings": warnings}, assets)
