"""Every creative tool, in the order in which a model sees them."""

from appliance.tools.creative import (
    analysis,
    editing,
    images,
    legacy,
    manifest,
    montages,
    music,
    speech,
    video,
)

CREATIVE_TOOLS = [
    *images.TOOLS,
    *video.TOOLS,
    *montages.TOOLS,
    *music.TOOLS,
    *speech.TOOLS,
    *editing.TOOLS,
    *analysis.TOOLS,
    *manifest.TOOLS,
    *legacy.TOOLS,
]
