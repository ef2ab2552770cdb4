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
from appliance.tools.creative.declaring import declared_in

CREATIVE_TOOLS = (
    declared_in(images, video, montages, music, speech, editing, analysis, manifest) + legacy.TOOLS
)
