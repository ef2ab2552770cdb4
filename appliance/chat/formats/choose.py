"""Picks a model's format from what its template writes for a call."""

import re

from appliance.chat.formats.base import ReplyFormat
from appliance.chat.formats.deepseek import DeepSeek, DeepSeekR1, DeepSeekV4, DeepSeekV32
from appliance.chat.formats.gemma import Gemma4
from appliance.chat.formats.glm import Glm
from appliance.chat.formats.harmony import Harmony
from appliance.chat.formats.hermes import Generic, Hermes
from appliance.chat.formats.llama3 import Llama3
from appliance.chat.formats.mistral import Mistral, MistralArray, MistralWithIds
from appliance.chat.formats.qwen import QwenXml
from appliance.chat.probe import render_calls
from appliance.chat.template import ChatTemplate

FORMATS: dict[str, ReplyFormat] = {
    kind.name: kind()
    for kind in (
        *(QwenXml, Hermes, Glm, Llama3, Gemma4, Harmony, Mistral, MistralWithIds, MistralArray),
        *(DeepSeek, DeepSeekR1, DeepSeekV32, DeepSeekV4, Generic),
    )
}


def choose_format(template: ChatTemplate, override: str | None = None) -> ReplyFormat:
    if override:
        return FORMATS[override]
    rendered = render_calls(template, "probe")
    return next(candidate for candidate in FORMATS.values() if re.search(candidate.signature, rendered))
