"""Each format's family: its real template, and what a model of it writes."""

import json
import os
import re

import pytest

from appliance.chat.conversation import Message, ToolCall, ToolSpec
from appliance.chat.formats.choose import choose_format, writing_calls
from appliance.chat.grammar.loosening import tool_document
from appliance.chat.prompting.history import HistoryAdapter
from tests.support.speaker import Speaker
from tests.support.tokens import real_template

TEMPLATES = {
    "Qwen3.5-4B": "qwen-xml",
    "Qwen3-Coder": "qwen-xml",
    "Qwen-Qwen3-0.6B": "hermes",
    "Qwen-Qwen2.5-7B-Instruct": "hermes",
    "NousResearch-Hermes-3-Llama-3.1-8B-tool_use": "hermes",
    "meta-llama-Llama-3.1-8B-Instruct": "llama3",
    "meta-llama-Llama-3.2-3B-Instruct": "llama3",
    "mistralai-Ministral-3-14B-Reasoning-2512": "mistral",
    "Mistral-Small-3.2-24B-Instruct-2506": "mistral-ids",
    "mistralai-Mistral-Nemo-Instruct-2407": "mistral-array",
    "google-gemma-4-31B-it": "gemma4",
    "openai-gpt-oss-120b": "harmony",
    "deepseek-ai-DeepSeek-R1-Distill-Qwen-32B": "deepseek-r1",
    "deepseek-ai-DeepSeek-V3.1": "deepseek",
    "deepseek-ai-DeepSeek-V3.2": "deepseek-v3.2",
    "deepseek-ai-DeepSeek-V4": "deepseek-v4",
    "GLM-4.6": "glm",
    "GLM-4.7-Flash": "glm",
    "LFM2-8B-A1B": "lfm2",
    "LFM2.5-Instruct": "lfm2",
    "LFM2.5-8B-A1B": "lfm2",
    "ibm-granite-granite-3.3-2B-Instruct": "granite",
    "ByteDance-Seed-OSS": "seed-oss",
    "NVIDIA-Nemotron-Nano-v2": "nemotron",
    "openbmb-MiniCPM5-1B": "minicpm",
    "CohereForAI-c4ai-command-r7b-12-2024-tool_use": "cohere",
    "Cohere2MoE": "cohere",
    "llm-jp-llm-jp-4.1-8b-thinking": "llm-jp",
    "muse-glimmer": "muse",
    "Apertus-8B-Instruct": "apertus",
    "Apriel-1.6-15b-Thinker-fixed": "apriel",
    "GigaChat3.1-10B-A1.8B": "gigachat",
    "GigaChat3-10B-A1.8B": "gigachat-v3",
    "meetkai-functionary-medium-v3.1": "functionary",
    "IFM-K2-Horizon": "k2-horizon",
    "microsoft-Phi-3.5-mini-instruct": "generic",
}
END_OF_TURN = (
    r"\s*(<\|(im_end|ifm.im_end|eot_id|eom_id|eot|call|return|observation|tool_response|end_of_text|END_OF_TURN_TOKEN)\|?>"
    r"|</s>|<.end▁of▁sentence.>|<turn\|>|<seed:eos>|<SPECIAL_12>|<\|message_sep\|>\n\n$)"
)

PLACE = {
    "type": "object",
    "properties": {"x": {"type": "integer"}, "label": {"type": "string"}},
    "required": ["x"],
}
PARAMETERS = {
    "type": "object",
    "properties": {
        "text": {"type": "string", "description": "Anything."},
        "count": {"type": "integer"},
        "ratio": {"type": "number"},
        "loud": {"type": "boolean"},
        "unit": {"type": "string", "enum": ["c", "f", "1"]},
        "day": {"type": "string", "format": "date"},
        "code": {"type": "string", "pattern": "^[A-Z]\\d$"},
        "note": {"anyOf": [{"type": "string"}, {"type": "null"}]},
        "tags": {"type": "array", "items": {"type": "string"}},
        "place": {"$ref": "#/$defs/Place"},
    },
    "required": ["text"],
    "$defs": {"Place": PLACE},
}
TOOLS = [ToolSpec("act", "Acts.", PARAMETERS), ToolSpec("act.now", "Takes nothing.", {})]
DOCUMENTS = {tool.name: tool_document(tool) for tool in TOOLS}


def arguments_document(parameters, strict=False):
    return tool_document(ToolSpec("act", "", parameters, strict))


def by_popularity(names):
    """Formats or templates as parameters. CI runs them all, and the default run the common ones."""
    common = {"qwen-xml", "hermes", "llama3", "mistral", "gemma4", "harmony", "glm", "lfm2", "generic"}
    return [
        pytest.param(name, marks=() if TEMPLATES.get(name, name) in common else pytest.mark.thorough)
        for name in names
    ]


class Family:
    def __init__(self, name):
        self.format = choose_format(real_template(name))
        self.template = writing_calls(real_template(name), self.format)
        self.speaker = Speaker(self.format)
        self.history = HistoryAdapter(self.template, self.format)
        self.parallel = self.format.repeats_opener or self.format.between is not None

    def render(self, *messages, **variables):
        history, tools = self.history.adapt([Message("user", "Go."), *messages], TOOLS)
        return self.template.render(history, tools | {"enable_thinking": True, "thinking": True} | variables)

    def reply(self, made, text="", reasoning=""):
        """What a model of this family writes for these calls, and whether it starts inside its thinking."""
        made = tuple(ToolCall(f"call_{i}", name, json.dumps(values)) for i, (name, values) in enumerate(made))
        prompt = self.render()
        whole = self.render(Message("assistant", text, reasoning, calls=made), add_generation_prompt=False)
        whole = whole.replace("<SPECIAL_12>\n<SPECIAL_11>Assistant", "")  # Nemotron splits a last turn in two
        shared = os.path.commonprefix([prompt, whole])  # noqa: RUF071
        if shared != prompt:  # the prompt opens thinking, which this template leaves out of its history
            shared = prompt[: prompt.rindex(self.format.think_open)]
        reply = re.split(
            END_OF_TURN + (r"|<\|end\|>" if self.format.name == "generic" else ""), whole[len(shared) :]
        )[0]
        before, closed, _ = reply.partition(self.format.think_close)
        return reply, "open" if closed and self.format.think_open not in before else "allowed"
