"""Turns a request into one call of stable-diffusion.cpp. Runs in the child."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from PIL import Image, ImageOps

from appliance.errors import InvalidRequest, Unavailable, WorkerFailed
from appliance.media.editing.clip import frames_at, measure
from appliance.media.editing.encoding import encode_video
from appliance.media.generation.backend import Made, MediaParams
from appliance.media.generation.diffusion_library import Model, listener, loaded
from appliance.media.generation.diffusion_settings import Setup
from appliance.media.input.containers import upright
from appliance.media.input.pictures import open_picture
from appliance.media.process_pool import report

_STEPS = {"low": 12, "medium": 20, "high": 32}
_GUIDANCE = {"Flux": 1.0, "Qwen": 2.5, "SD3": 4.5, "Wan": 6.0}  # by how a family's name begins; otherwise 7
_EMBEDDED_GUIDANCE = 3.5
_MAX_REFERENCE = 2048
_AUTOMATIC = math.inf  # the library then picks what suits the model and the sampler


def literal(prompt: str) -> str:
    """The library reads (word:1.2), [word] and BREAK as markup, and can escape only an opening bracket."""
    text = prompt.encode(errors="replace").decode().translate(str.maketrans("[]\0", "() "))
    text = re.sub(r"(:[+-]?[.\d]+|\\)(?=[()])", r"\1 ", text)
    return re.sub(r"\bBREAK\b", "Break", text).replace("(", "\\(")


def refusal(family: str, params: MediaParams) -> str | None:
    """What a model cannot do with this request. The library would ignore the input, or crash."""
    if params.task in ("image", "edit"):
        if family.startswith(("Wan", "SVD")):
            return "make still images"
        if params.task == "edit" and not re.search("Flux|Qwen|Z-Image|Pix2Pix", family):
            return "edit from reference images"
    elif not family.startswith("Wan"):
        return "make video"
    elif params.task == "video_to_video" and "VACE" not in family:
        return "follow a video"
    elif params.task != "video_to_video" and params.images and not re.search("I2V|FLF2V", family):
        return "start from a given frame"
    elif params.end_image and not re.search("-I2V|FLF2V", family):
        return "end on a given frame, as wan2.2-14b-i2v can"
    return None


def frame_count(params: MediaParams) -> int:
    """Wan makes a first frame, and then four at a time."""
    return 4 * max(round(params.seconds * params.fps / 4), 1) + 1


def source_frames(video: Path, params: MediaParams) -> list[Image.Image]:
    """The start of a video at the request's size and rate, as far as Wan can match its length."""
    clip = measure(video)
    count = max(min(math.ceil(clip.seconds * params.fps - 1e-3), frame_count(params)), 1)
    times = (tick / params.fps + 1e-3 for tick in range(count))  # some formats round to a millisecond
    frames = [_fitted(upright(frame).convert("RGB"), params) for frame in frames_at(clip, times)]
    return frames + frames[-1:] * ((1 - len(frames)) % 4)


def _fitted(picture: Image.Image, params: MediaParams) -> Image.Image:
    return ImageOps.fit(picture, (params.width, params.height), Image.Resampling.LANCZOS)


def _given(path: Path | None, params: MediaParams) -> Image.Image | None:
    return _fitted(open_picture(path), params) if path else None


def _reference(path: Path, params: MediaParams) -> Image.Image:
    """The library scales it to the result's area, and crashes if a side then rounds to nothing."""
    picture = open_picture(path, _MAX_REFERENCE)
    if min(params.width * params.height, 1024**2) * min(picture.size) / max(picture.size) < 17**2:
        raise InvalidRequest("A reference image is too narrow for a result of this size.")
    return picture


def _guidance(model: Model, wanted: float | None) -> dict[str, float]:
    if model.embeds_guidance:  # distilled to take it as an input, in place of a second pass
        return {"cfg_scale": 1, "guidance": _EMBEDDED_GUIDANCE if wanted is None else wanted}
    usual = next((value for name, value in _GUIDANCE.items() if model.family.startswith(name)), 7)
    # Model cards write 0 for "none", which the library would take for "ignore the prompt".
    return {"cfg_scale": usual if wanted is None else max(wanted, 1)}


def _departure(steps: int, strength: float) -> dict[str, float]:
    """The library takes one step more than strength asks, so a few-step model would lose the image."""
    if strength == 1:
        return {"strength": 1}
    steps = max(steps, 4)
    taken = min(max(round(steps * strength), 1), steps - 1)
    return {"sample_steps": steps, "strength": (taken - 0.5) / steps}


def _generate(call: Callable[..., Any], arguments: dict[str, Any], params: MediaParams) -> list[Image.Image]:
    try:
        made = call(**arguments)
    except ValueError as error:  # how the bindings meet a null pointer
        cause = listener.cause() if listener.problems else error
        raise WorkerFailed(f"The generation failed: {cause}.") from error
    pictures = [picture.convert("RGB") for picture in made]
    # Some models round the size up, and stretch what they start from to match.
    if arguments.get("init_image") or params.end_image or params.video:
        return [
            picture.resize((params.width, params.height), Image.Resampling.LANCZOS) for picture in pictures
        ]
    return [_fitted(picture, params) for picture in pictures]


def _still(model: Model, params: MediaParams, arguments: dict[str, Any], target: Path) -> None:
    if params.task == "edit":
        arguments["ref_images"] = [_reference(path, params) for path in params.images]
    elif params.images:
        arguments["init_image"] = _given(params.images[0], params)
        arguments |= _departure(arguments["sample_steps"], params.strength)
    if params.mask:  # each step then puts the rest of the image back, so that what is new fits in
        arguments["mask_image"] = _fitted(open_picture(params.mask), params).convert("L")
        if params.task == "edit":
            arguments |= {"init_image": _given(params.images[0], params), "strength": 1}
    _generate(model.pipeline.generate_image, arguments, params)[0].save(target)


def _clip(model: Model, setup: Setup, params: MediaParams, arguments: dict[str, Any], target: Path) -> None:
    arguments |= {
        "init_image": _given(params.images[0] if params.images else None, params),
        "end_image": _given(params.end_image, params),
        "video_frames": frame_count(params),
        "high_noise_cfg_scale": setup.options.high_noise_guidance or arguments["cfg_scale"],
        "high_noise_eta": _AUTOMATIC,
        "vace_strength": setup.options.vace_strength,
    }
    if params.task == "video_to_video" and params.video:
        edges = [model.pipeline.preprocess_canny(frame) for frame in source_frames(params.video, params)]
        arguments |= {"control_frames": edges, "video_frames": len(edges)}
    encode_video(_generate(model.pipeline.generate_video, arguments, params), params.fps, target)


def _used(params: MediaParams, arguments: dict[str, Any]) -> frozenset[str]:
    is_still = params.task in ("image", "edit")
    effects = {
        "negative_prompt": arguments["cfg_scale"] != 1 or arguments.get("high_noise_cfg_scale", 1) != 1,
        "quality": not params.steps,
        "strength": params.task == "image",
        "seconds": not is_still,
        "fps": not is_still,
    }
    return frozenset({"seed", "width", "height", "steps", "guidance", *filter(effects.get, effects)})


def make(setup: Setup, params: MediaParams, folder: Path) -> Made:
    model, options = loaded(setup), setup.options
    if reason := refusal(model.family, params):
        raise InvalidRequest(f"The model {setup.id} ({model.family}) cannot {reason}.")
    if params.prompt and not model.reads_prompts:
        raise Unavailable(f"The model {setup.id} cannot read a prompt: its parts include no text encoder.")
    arguments = {
        "prompt": literal(params.prompt),
        "negative_prompt": literal(params.negative_prompt),
        "width": params.width,
        "height": params.height,
        "seed": params.seed,
        "sample_steps": params.steps or _STEPS.get(params.quality or "", _STEPS["medium"]),
        "sample_method": options.sampler,
        "scheduler": options.scheduler,
        "eta": _AUTOMATIC,
        "flow_shift": options.flow_shift or _AUTOMATIC,
        "clip_skip": options.clip_skip or -1,
        "vae_tiling": options.vae_tiling,
        **_guidance(model, params.guidance),
    }
    if params.task in ("image", "edit"):
        _still(model, params, arguments, target := folder / "image.png")
    else:
        _clip(model, setup, params, arguments, target := folder / "video.mp4")
    report(1)
    return Made(target, _used(params, arguments))
