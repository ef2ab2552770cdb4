"""One question, put to either server in the same words."""

import json
import re
from dataclasses import dataclass
from typing import Any

import httpx2

from appliance.bench.client import GREEDY, PLAIN_CHAT, Target

Json = dict[str, Any]

_OBJECT_WITH_NAME = re.compile(r'\{\s*"(?:name|arguments)"\s*:')


@dataclass(frozen=True)
class Answer:
    message: Json  # as the server sent it
    calls: list[Json]  # each has a name and arguments
    usage: Json


def calls_in_text(text: str) -> list[Json]:
    """llama-server does not parse this model's calls. Any that can be read is counted for it."""
    blocks = re.findall(r"<tool_call>(.*?)(?=</?tool_call>|\Z)", text, re.DOTALL)
    calls = []
    for block in blocks or [text]:
        end = 0
        while start := _OBJECT_WITH_NAME.search(block, end):
            try:
                call, end = json.JSONDecoder().raw_decode(block, start.start())
            except ValueError:
                end = start.end()
                continue
            if isinstance(call.get("name"), str) and isinstance(call.get("arguments"), dict):
                calls.append({"name": call["name"], "arguments": call["arguments"]})
    return calls


@dataclass(frozen=True)
class Asker:
    target: Target
    reads_text: bool

    def __call__(self, messages: list[Json], tools: list[Json], max_tokens: int) -> Answer:
        reply = httpx2.post(
            f"{self.target.url}/v1/chat/completions",
            json=PLAIN_CHAT | GREEDY | {"messages": messages, "tools": tools, "max_tokens": max_tokens},
            headers={"Authorization": f"Bearer {self.target.key}"},
            trust_env=False,
            timeout=3600,
        )
        if reply.is_error:
            return Answer({"role": "assistant", "content": "", "error": reply.text}, [], {})
        message = reply.json()["choices"][0]["message"]
        functions = [call["function"] for call in message.get("tool_calls") or []]
        calls = [{"name": each["name"], "arguments": json.loads(each["arguments"])} for each in functions]
        if self.reads_text and not calls:
            calls = calls_in_text(message["content"] or "")
        return Answer(message, calls, reply.json()["usage"])
