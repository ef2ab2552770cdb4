"""What the tools that generate video share."""

import re
from typing import Any

from appliance.media.assets import Asset
from appliance.tools.creative.declaring import variations
from appliance.tools.creative.making import Maker
from appliance.tools.tool import Outcome

_SOUND_WINDOW = re.compile(
    r"(?:music|audio|song|track|sound)\b.{0,60}?(\d{1,3}):(\d\d)\s*(?:to|-)\s*(\d{1,3}):(\d\d)", re.I
)

VIDEO_TRAITS: dict[str, Any] = {
    "cost_class": "video.premium",
    "makes": "video",
    "count": variations,
    "video_seconds": lambda arguments: arguments.get("duration", 5),
    "needs_media": True,
}


async def _with_sound(maker: Maker, clips: list[Asset], sound: Asset) -> list[Asset]:
    """Most models make only the picture."""
    from appliance.media.editing.operations import stitch

    return [
        clip
        if clip.about.get("has_audio")
        else await maker.edit(stitch, quick=True, clips=[clip], audio=sound)
        for clip in clips
    ]


async def from_sound(
    maker: Maker, audio: Asset, start: float, images: list[Asset], end_image: Asset | None
) -> Outcome:
    from appliance.media.editing.extracts import cut_audio

    seconds = maker.arguments.get("duration", 5)
    window = _SOUND_WINDOW.search(maker.context.asked[-4000:])
    if window and not start:
        start, end = (60 * int(window[at]) + int(window[at + 1]) for at in (1, 3))
        seconds = min(end - start, 30) if end > start else seconds
    await maker.model("sound_to_video")
    sound = await maker.edit(cut_audio, "wav", quick=True, source=audio, start=start, seconds=seconds)
    wanted = maker.wanted(
        "sound_to_video", audio=sound, images=images, end_image=end_image, seconds=min(seconds, sound.seconds)
    )
    return maker.outcome(await _with_sound(maker, await maker.make(wanted), sound))


async def from_video(
    maker: Maker, video: Asset, images: list[Asset], start: float, seconds: float, **given: Any
) -> list[Asset]:
    from appliance.media.editing.operations import cut_video

    await maker.model("video_to_video")
    if start:
        video = await maker.edit(cut_video, quick=True, source=video, start=start, seconds=seconds)
    seconds = min(seconds, video.seconds or seconds)
    wanted = maker.wanted("video_to_video", video=video, images=images, seconds=seconds, **given)
    clips = await maker.make(wanted)
    return await _with_sound(maker, clips, video) if video.about.get("has_audio") else clips
