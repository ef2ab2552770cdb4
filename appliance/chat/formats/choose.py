"""Picks a model's format from what its template writes for a call."""

import copy
import re

from appliance.chat.formats.families.deepseek import DeepSeek, DeepSeekR1, DeepSeekV4, DeepSeekV32
from appliance.chat.formats.families.gemma import Gemma4
from appliance.chat.formats.families.gigachat import GigaChat, GigaChatV3
from appliance.chat.formats.families.glm import Glm, K2Horizon
from appliance.chat.formats.families.harmony import Harmony, LlmJp, Muse
from appliance.chat.formats.families.hermes import Generic, Hermes
from appliance.chat.formats.families.lfm import Lfm2
from appliance.chat.formats.families.llama3 import Functionary, Llama3
from appliance.chat.formats.families.minicpm import MiniCpm
from appliance.chat.formats.families.mistral import Mistral, MistralArray, MistralWithIds
from appliance.chat.formats.families.qwen import QwenXml, Seed
from appliance.chat.formats.json_list import Apertus, Apriel, Cohere, Granite, Nemotron
from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.formats.thinking_tags import find_thinking_tags
from appliance.chat.templates.probe import render_calls
from appliance.chat.templates.template import ChatTemplate

# The first whose signature is found wins, so those that go by the list of tools come late.
FORMATS: dict[str, ReplyFormat] = {
    kind.name: kind()
    for kind in (
        *(QwenXml, Seed, Hermes, Glm, Llama3, Functionary, Gemma4, LlmJp, Harmony, Muse, MiniCpm),
        *(Mistral, MistralWithIds, MistralArray, DeepSeek, DeepSeekR1, DeepSeekV32, DeepSeekV4),
        *(K2Horizon, Nemotron, Cohere, Apertus, Apriel, GigaChat, GigaChatV3, Granite, Lfm2, Generic),
    )
}

# Moves each message's calls into its content. As the template's own text, their tags become control tokens.
_WRITE_CALLS = """\
{% set written = namespace(messages=[]) %}
{% for message in messages %}
{% set calls = (message.tool_calls or []) | map(attribute="function") | list %}
{% set text %}{{ message.content }}CALLS{% endset %}
{% set written.messages = written.messages + [dict(message, content=text) if calls else message] %}
{% endfor %}
{% set messages = written.messages %}
"""


def choose_format(template: ChatTemplate, override: str | None = None) -> ReplyFormat:
    if override:
        return _with_thinking_tags(FORMATS[override], template)
    rendered = render_calls(template, "probe")
    found = next(candidate for candidate in FORMATS.values() if re.search(candidate.signature, rendered))
    return _with_thinking_tags(found, template)


def _with_thinking_tags(reply_format: ReplyFormat, template: ChatTemplate) -> ReplyFormat:
    """A format takes the template's tags if it has only the usual ones, or ones that the template lacks."""
    own = reply_format.think_close
    tags = (
        find_thinking_tags(template) if own == ReplyFormat.think_close or own not in template.source else None
    )
    if not tags or tags.think_close == own:
        return reply_format
    fitted = copy.copy(reply_format)
    fitted.think_open, fitted.think_close = tags.think_open, tags.think_close
    fitted.text_openers = (tags.text_open,) if tags.text_open else ()
    fitted.text_close, fitted.stray = tags.text_close, tags.parts
    return fitted


def writing_calls(template: ChatTemplate, reply_format: ReplyFormat) -> ChatTemplate:
    """Some templates list the tools, but expect an earlier call to be part of its message's text."""
    if not reply_format.calls_template or "PROBE" in render_calls(template, "probe"):
        return template
    return template.preceded_by(_WRITE_CALLS.replace("CALLS", reply_format.calls_template))
