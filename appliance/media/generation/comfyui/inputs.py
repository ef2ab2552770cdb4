"""What a request gives to a workflow's named inputs."""

import math
from pathlib import Path
from typing import Any

from appliance.errors import InvalidRequest
from appliance.media.generation.backend import MediaParams, time_signature
from appliance.media.generation.comfyui.workflow import IMAGES, MEDIA, OPTION, VALUES, Graph, Workflow
from appliance.models.entry import ModelEntry


def describe(medium: str) -> str:
    names = {
        "audio": "a sound",
        "video": "a video",
        "image": "an image",
        "end_image": "an end image",
        "mask": "a mask",
    }
    return names.get(medium, f"{medium.removeprefix('image_')} images")


def media_of(params: MediaParams, workflow: Workflow) -> dict[str, Path]:
    """The request's files by name, once it is sure that they are those that the workflow takes."""
    given: dict[str, Path | None] = {f"image_{n}": path for n, path in enumerate(params.images[1:], 2)}
    given |= {IMAGES[0]: params.images[0]} if params.images else {}
    given |= {"end_image": params.end_image, "audio": params.audio, "video": params.video}
    # Without a place for it, the mask is applied to the result only.
    given |= {"mask": params.mask} if workflow.takes("mask") else {}
    media = {name: path for name, path in given.items() if path}
    for name in media:
        if not workflow.takes(name):
            raise InvalidRequest(f"The workflow {workflow.name} has no place for {describe(name)}.")
    for mark in workflow.marks:
        if mark.name in MEDIA and mark.name not in media and not mark.optional:
            raise InvalidRequest(f"The workflow {workflow.name} needs {describe(mark.name)}.")
    return media


def mode_of(params: MediaParams, workflow: Workflow) -> str | None:
    """The control mode: the request's, or else the workflow's first."""
    modes = [*dict.fromkeys(mode for modes in workflow.modes.values() for mode in modes)]
    if not params.control_mode:
        return next(iter(modes), None)
    if params.control_mode in modes or (not modes and workflow.takes("control_mode")):
        return params.control_mode
    raise InvalidRequest(
        f"The workflow {workflow.name} has no control mode {params.control_mode!r}. "
        f"It has {', '.join(modes) or 'none'}.",
        param="control_mode",
    )


def frame_count(frames: int, step: int) -> int:
    """Video models make one frame, and then `step` at a time. This rounds up to such a count."""
    return math.ceil(max(frames - 1, 0) / step) * step + 1


def values_of(entry: ModelEntry, params: MediaParams, workflow: Workflow) -> dict[str, Any]:
    """Where a name has no value, the workflow keeps its own."""
    bpm, keyscale, timesig = params.bpm or 120, params.keyscale or "C major", params.timesig or 4
    tags = params.prompt, f"{bpm} bpm", keyscale, f"{time_signature(timesig)} time"
    derived = {
        "bpm": bpm,
        "keyscale": keyscale,
        "timesig": timesig,
        "negative_prompt": params.negative_prompt or None,
        "strength": params.strength if params.images or params.video else 1.0,
        "frames": frame_count(round(params.seconds * params.fps), workflow.settings.get("frame_step", 1)),
        "lyrics": params.lyrics or "[instrumental]",
        "tags": ", ".join(filter(None, tags)),
    }
    values = {name: derived[name] if name in derived else getattr(params, name) for name in VALUES}
    values |= {OPTION + name: value for name, value in entry.config.options.items()}
    return {name: value for name, value in values.items() if value is not None}


def used_by(workflow: Workflow, graph: Graph) -> frozenset[str]:
    """The settings that reach the nodes which ran."""
    names = {mark.name for mark in workflow.marks if mark.node in graph}
    implied = {
        "tags": ("bpm", "keyscale", "timesig"),
        "frames": ("seconds",),
        "video": ("seconds", "width", "height", "fps"),
    }
    names |= {name for mark in names for name in implied.get(mark, ())}
    return frozenset(names - ({"fps"} if "fps" in workflow.settings else set()))
