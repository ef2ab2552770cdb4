"""Reshapes the messages that clients send into ones that a given template accepts."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from appliance.chat import probe
from appliance.chat.conversation import Message, ToolSpec
from appliance.chat.formats.base import ReplyFormat
from appliance.chat.formats.hermes import Generic
from appliance.chat.template import ChatTemplate


class HistoryAdapter:
    def __init__(self, template: ChatTemplate, reply_format: ReplyFormat) -> None:
        self._format = reply_format
        self._takes_system = probe.shows_message(template, "system", "user", at=0)
        self._takes_late_system = probe.shows_message(
            template, "system", "user", "assistant", "system", "user", at=3
        )
        self._takes_repeats = probe.shows_message(template, "user", "user", at=0)
        self._takes_greeting = probe.shows_message(template, "assistant", "user", at=0)
        self.knows_tools = not isinstance(reply_format, Generic)
        self._lists_tools = self.knows_tools and probe.lists_tools(template)
        self._takes_calls = self.knows_tools and "PROBE" in probe.render_calls(template, "probe")
        self._takes_parallel_calls = "SECOND" in probe.render_calls(template, "probe", "second")

    def adapt(
        self, messages: list[Message], tools: Sequence[ToolSpec] = ()
    ) -> tuple[list[dict[str, Any]], dict[str, Any]]:
        """The template's messages, and its variables for the tools."""
        messages = list(self._named_results(map(self._split_thinking, messages)))
        if not self._takes_calls:
            messages = [_as_plain_text(message) for message in messages]
        elif not self._takes_parallel_calls:
            messages = list(_one_call_at_a_time(messages))
        if tools and not self._lists_tools:
            leading = next(
                (i for i, message in enumerate(messages) if message.role != "system"), len(messages)
            )
            messages.insert(leading, Message("system", self._instructions(tools)))
        variables = {"tools": [tool.as_json() for tool in tools]} if tools and self._lists_tools else {}
        return [self._as_dict(run) for run in self._runs(messages)], variables

    def _runs(self, messages: list[Message]) -> list[list[Message]]:
        """Groups of neighbours that become one message."""
        runs: list[list[Message]] = []
        for message in messages:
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
        return runs

    def _split_thinking(self, message: Message) -> Message:
        """Some clients send an earlier reply back with its thinking still inside."""
        opening, closing = self._format.think_open, self._format.think_close
        text = message.text.lstrip()
        if message.role != "assistant" or not text.startswith(opening) or closing not in text:
            return message
        reasoning, _, text = text.removeprefix(opening).partition(closing)
        return replace(message, text=text.lstrip(), reasoning=reasoning.strip())

    @staticmethod
    def _named_results(messages: Iterator[Message]) -> Iterator[Message]:
        names: dict[str | None, str] = {}
        for message in messages:
            names |= {call.id: call.name for call in message.calls}
            yield (
                replace(message, name=names[message.tool_call_id])
                if message.tool_call_id in names
                else message
            )

    def _instructions(self, tools: Sequence[ToolSpec]) -> str:
        listing = "\n".join(json.dumps(tool.as_json()["function"], ensure_ascii=False) for tool in tools)
        example = self._format.example or Generic.example
        return (
            f"You can use these tools:\n{listing}\n\nTo use one, write the following, with its name for "
            f"NAME and a JSON object for ARGUMENTS. Its result will follow. Otherwise, just answer.\n"
            f"{example}"
        )

    def _as_dict(self, run: list[Message]) -> dict[str, Any]:
        last = run[-1]
        text, reasoning = "\n\n".join(message.text for message in run if message.text), last.reasoning
        calls = [
            {
                "id": self._format.call_id(call.id),
                "type": "function",
                "function": {"name": call.name, "arguments": json.loads(call.arguments)},
            }
            for message in run
            for call in message.calls
        ]
        if calls and not self._format.keeps_text_with_calls:
            text, reasoning = "", "\n\n".join(filter(None, [reasoning, text]))
        optional = {
            "reasoning_content": reasoning,
            "thinking": reasoning,
            "name": last.name,
            "tool_calls": calls,
            "tool_call_id": last.role == "tool" and self._format.call_id(last.tool_call_id or ""),
        }
        return {"role": last.role, "content": text} | {key: value for key, value in optional.items() if value}


def _as_plain_text(message: Message) -> Message:
    if message.role == "tool":
        return Message("user", f"<tool_response>\n{message.text}\n</tool_response>")
    before, _, after = Generic.example.partition("ARGUMENTS")
    calls = [
        before.replace("NAME", call.name) + json.dumps(json.loads(call.arguments), ensure_ascii=False) + after
        for call in message.calls
    ]
    return replace(message, text="\n".join(filter(None, [message.text, *calls])), calls=())


def _one_call_at_a_time(messages: list[Message]) -> Iterator[Message]:
    """Put each call of a turn just before its own result."""
    unanswered: dict[str | None, Message] = {}
    for message in messages:
        if message.role == "tool":
            if asking := unanswered.pop(message.tool_call_id, None):
                yield asking
        else:
            yield from unanswered.values()
            unanswered = {}
            if len(message.calls) > 1:
                for call in message.calls:
                    unanswered[call.id] = (
                        Message("assistant", "", calls=(call,))
                        if unanswered
                        else replace(message, calls=(call,))
                    )
                continue
        yield message
    yield from unanswered.values()
