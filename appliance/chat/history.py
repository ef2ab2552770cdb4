"""Reshapes the messages that clients send into ones that a given template accepts."""

from dataclasses import replace
from typing import Any

from appliance.chat.conversation import Message
from appliance.chat.formats.base import ReplyFormat
from appliance.chat.template import ChatTemplate

_PROBE = "PROBE-TEXT"


def _probe(template: ChatTemplate, *roles: str, at: int) -> bool:
    messages = [{"role": role, "content": _PROBE if i == at else "text"} for i, role in enumerate(roles)]
    return template.shows(_PROBE, messages)


class HistoryAdapter:
    def __init__(self, template: ChatTemplate, reply_format: ReplyFormat) -> None:
        self._format = reply_format
        self._takes_system = _probe(template, "system", "user", at=0)
        self._takes_late_system = _probe(template, "system", "user", "assistant", "system", "user", at=3)
        self._takes_repeats = _probe(template, "user", "user", at=0)
        self._takes_greeting = _probe(template, "assistant", "user", at=0)

    def adapt(self, messages: list[Message]) -> list[dict[str, Any]]:
        runs: list[list[Message]] = []
        for message in map(self._split_thinking, messages):
            leading = all(run[0].role == "system" for run in runs[:2])
            if message.role == "system" and not (self._takes_system if leading else self._takes_late_system):
                # Left where it is, not moved to the top, so that the cached prefix stays valid.
                message = replace(message, role="user")
            if message.role == "assistant" and leading and not self._takes_greeting:
                runs.append([Message("user", "")])
            merges = message.role == "system" or (message.role != "tool" and not self._takes_repeats)
            if merges and runs and runs[-1][0].role == message.role:
                runs[-1].append(message)
            else:
                runs.append([message])
        return [self._as_dict(run) for run in runs]

    def _split_thinking(self, message: Message) -> Message:
        """Some clients send an earlier reply back with its thinking still inside."""
        opening, closing = self._format.think_open, self._format.think_close
        text = message.text.lstrip()
        if message.role != "assistant" or not text.startswith(opening) or closing not in text:
            return message
        reasoning, _, text = text.removeprefix(opening).partition(closing)
        return replace(message, text=text.lstrip(), reasoning=reasoning.strip())

    @staticmethod
    def _as_dict(run: list[Message]) -> dict[str, Any]:
        last = run[-1]
        optional = {"reasoning_content": last.reasoning, "name": last.name, "tool_call_id": last.tool_call_id}
        content = "\n\n".join(message.text for message in run if message.text)
        return {"role": last.role, "content": content} | {
            key: value for key, value in optional.items() if value
        }
