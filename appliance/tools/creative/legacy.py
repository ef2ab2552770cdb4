"""The six older tool names. Each renames its arguments, and runs the newer tool."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from appliance.chat.conversation import Schema, ToolSpec
from appliance.tools.creative import images, music, video
from appliance.tools.creative.declaring import PROMPT, SECONDS, SIZE, declared_in
from appliance.tools.fields import FLAG, NUMBER, TEXT, between, many, one_of, record, text
from appliance.tools.tool import Arguments, Outcome, ServerTool
from appliance.tools.tool_context import ToolContext

_NEWER = {tool.spec.name: tool for tool in declared_in(images, video, music)}
_NAMES = {
    "negative_prompt": "negativePrompt",
    "number_of_variations": "numberOfVariations",
    "source_image_url": "sourceImageIndex",
    "reference_image_url": "sourceImageIndex",
    "reference_image_urls": "referenceImageIndices",
    "reference_image_end_url": "endImageIndex",
    "reference_audio_url": "audioSourceIndex",
    "reference_video_url": "videoSourceIndex",
    "audio_start": "audioStart",
    "video_start": "videoStart",
    "control_mode": "controlMode",
    "timesignature": "timesig",
    "prompt_strength": "guidance",
    "output_format": "outputFormat",
}
_URI = text("A data URI.")
_COMMON: dict[str, Any] = {
    "model": TEXT,
    "seed": between(-1, 2**53),
    "number_of_variations": between(1, 16, "integer"),
}
_CLIP: dict[str, Any] = {**SIZE, "duration": between(1, 20), "reference_image_url": _URI, **_COMMON}
_VOICE: dict[str, Any] = {"reference_audio_identity_url": _URI, "audio_identity_strength": between(0, 10)}


def _older(
    name: str, parameters: Schema, route: Callable[[Arguments], tuple[str, Arguments]] | None = None
) -> ServerTool:
    newer = _NEWER[name]

    def renamed(arguments: Arguments) -> Arguments:
        given = {
            _NAMES.get(key, key): value for key, value in arguments.items() if key in parameters["properties"]
        }
        return given | ({"videoModel": given["model"]} if "model" in given else {})

    async def run(arguments: Arguments, context: ToolContext) -> Outcome:
        given = renamed(arguments)
        chosen, more = route(given) if route else (name, {})
        return await _NEWER[chosen].run(more | given, context)

    return replace(
        newer,
        spec=ToolSpec(f"sogni_{name}", newer.spec.description, parameters),
        run=run,
        family="legacy",
        full_schema=None,
        needs_media=False,
        count=lambda arguments: newer.count(renamed(arguments)),
    )


def _video_route(arguments: Arguments) -> tuple[str, Arguments]:
    if "sourceImageIndex" in arguments or "endImageIndex" not in arguments:
        return "animate_photo" if "sourceImageIndex" in arguments else "generate_video", {}
    return "animate_photo", {"frameRole": "end", "sourceImageIndex": arguments["endImageIndex"]}


TOOLS = [
    _older("generate_image", record(PROMPT, negative_prompt=TEXT, **SIZE, steps=between(1, 200), **_COMMON)),
    _older(
        "edit_image",
        record(
            PROMPT,
            source_image_url=_URI,
            reference_image_urls=many(_URI, 6, 0),
            negative_prompt=TEXT,
            **SIZE,
            **_COMMON,
        ),
    ),
    _older(
        "generate_video",
        record(
            PROMPT,
            negative_prompt=TEXT,
            **_CLIP,
            **_VOICE,
            fps=between(1, 60),
            reference_image_end_url=_URI,
            **dict.fromkeys(["first_frame_strength", "last_frame_strength"], between(0, 1)),
        ),
        _video_route,
    ),
    _older("sound_to_video", record(PROMPT | {"reference_audio_url": _URI}, audio_start=SECONDS, **_CLIP)),
    _older(
        "video_to_video",
        record(
            PROMPT | {"reference_video_url": _URI},
            negative_prompt=TEXT,
            control_mode=one_of(*video.CONTROL_MODES),
            video_start=SECONDS,
            detailer_strength=between(0, 1),
            **_CLIP,
            **_VOICE,
        ),
    ),
    _older(
        "generate_music",
        record(
            {"prompt": text("Genre, mood and instruments.")},
            **dict.fromkeys(["lyrics", "language", "keyscale"], TEXT),
            duration=between(10, 600),
            bpm=between(30, 300),
            timesignature=one_of("4", "3", "2", "6"),
            composer_mode=FLAG,
            prompt_strength=between(0, 100),
            creativity=NUMBER,
            output_format=one_of("mp3", "flac", "wav"),
            **_COMMON,
        ),
        lambda _arguments: ("generate_music", {"outputFormat": "mp3"}),
    ),
]
