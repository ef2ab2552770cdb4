"""A model that would think for ever is stopped, in each family's own syntax."""

import itertools

import numpy as np
import pytest

from appliance.chat.formats.choose import choose_format
from appliance.chat.formats.reply_format import Expectation, ReplyParser
from appliance.chat.grammar.loosening import answer_document
from appliance.chat.prompting.message_writer import MessageWriter
from appliance.chat.thinking_budget import Budget, ThinkingLimit, closings
from tests.support.inputs import weather
from tests.support.models.families import arguments_document
from tests.support.speaker import Speaker
from tests.support.tokens import real_template

CHANNEL = "<|channel|>analysis<|message|>"
# With how the model begins to think, where that is not its format's tag.
FAMILIES = {
    "Qwen3.5-4B": None,
    "GLM-4.7-Flash": None,
    "google-gemma-4-31B-it": None,
    "mistralai-Ministral-3-14B-Reasoning-2512": None,
    "ByteDance-Seed-OSS": None,
    "Cohere2MoE": None,
    "Apriel-1.6-15b-Thinker-fixed": None,
    "Apertus-8B-Instruct": None,
    "NVIDIA-Nemotron-Nano-v2": None,
    "LFM2.5-8B-A1B": None,
    "deepseek-ai-DeepSeek-R1-Distill-Qwen-32B": None,
    "upstage-Solar-Open-100B": None,
    "openai-gpt-oss-120b": CHANNEL,
    "llm-jp-llm-jp-4.1-8b-thinking": CHANNEL,
    "muse-glimmer": " to=self<|message|>",
}
TOOLS = {"weather": arguments_document(weather.SCHEMA)}
EXPECTATIONS = [
    {},
    {"tools": TOOLS},
    {"tools": TOOLS, "calls": "required"},
    {"answer": answer_document(weather.SCHEMA)},
]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("rambling", ["so ", ' "'])
def test_thinking_ends_at_the_budget_with_or_without_a_grammar(name, rambling):
    template = real_template(name)
    speaker = Speaker(reply_format := choose_format(template))
    endings = [*map(speaker.tokenize, closings(MessageWriter(template, reply_format), reply_format))]
    for wanted, tokens in itertools.product(EXPECTATIONS, (0, 5, 6)):
        expected = Expectation(thinking="allowed", **wanted)
        parser, grammar = ReplyParser(reply_format, expected), speaker.matcher(expected) if wanted else None
        limit = ThinkingLimit(
            Budget(tokens, endings, []), grammar, parser, reply_format, speaker.vocabulary, {speaker.end}
        )
        assert all(map(limit.advance, speaker.tokenize(FAMILIES[name] or reply_format.think_open)))
        written = len([*itertools.takewhile(limit.advance, speaker.tokenize(rambling * 20))])
        assert tokens <= written <= tokens + 1
        logits = np.zeros(len(speaker.vocabulary.pieces), np.float32)
        limit.mask(logits)
        forced = limit.take_forced(99)
        assert np.flatnonzero(np.isfinite(logits)).tolist() == forced[:1]
        assert parser.output.section != "reasoning", wanted
