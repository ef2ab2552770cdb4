"""The tool that makes music."""

from appliance.tools.creative.declaring import VARIATIONS, creative, variations
from appliance.tools.creative.making import Maker
from appliance.tools.fields import TEXT, between, record, text
from appliance.tools.tool import Arguments, Outcome
from appliance.tools.tool_context import ToolContext


@creative(
    "Make music, or a song if there are lyrics.",
    record(
        {"prompt": text("Genre, mood and instruments.")},
        duration=between(10, 600),
        bpm=between(30, 300),
        keyscale=text("Such as A minor."),
        lyrics=TEXT,
        model=TEXT,
        timesig={"type": "integer", "enum": [2, 3, 4, 6]},
        **VARIATIONS,
    ),
    cost_class="audio.standard",
    makes="audio",
    count=variations,
    needs=(("music",),),
)
async def generate_music(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.encoding import convert_sound

    maker = Maker(arguments, context)
    get = arguments.get
    song: Arguments = {
        name: round(float(arguments[name])) for name in ("bpm", "timesig") if name in arguments
    }
    assets = await maker.make(maker.wanted("music", seconds=get("duration", 30), **song))
    if (suffix := get("outputFormat")) in ("mp3", "flac", "wav"):
        assets = [await maker.edit(convert_sound, suffix, quick=True, source=asset) for asset in assets]
    return maker.outcome(assets)
