"""Reshapes the messages that clients send into ones that a given template accepts."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from appliance.chat.conversation import Message, Role, ToolCall, ToolSpec
from appliance.chat.formats.families.hermes import Generic
from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.prompting.message_writer import RESULT_TAGS, MessageWriter, TaggedText, join_texts
from appliance.chat.prompting.tool_listing import ToolListing
from appliance.chat.templates.probe import CALL, QUESTION, RESULT, TEXT, render_calls
from appliance.chat.templates.template import ChatTemplate

# For templates in which every user's message must have had a reply that is not a call.
_ACKNOWLEDGEMENT = Message("assistant", "OK.")


class HistoryAdapter:
    def __init__(self, template: ChatTemplate, reply_format: ReplyFormat) -> None:
        self._format = reply_format
        self.writer = MessageWriter(template, reply_format)
        self._listing = ToolListing(self.writer, reply_format)
        self.knows_tools = not isinstance(reply_format, Generic)
        render, used = self.writer.render, (Message("assistant", "", calls=(CALL,)), RESULT)
        # One family shows the system's text only while the last message is the user's.
        during_use = render(Message("system", TEXT), QUESTION, *used)
        self._takes_system = self._shows("system", "user") and (TEXT in during_use or not during_use)
        self._takes_late_system = self._shows("system", "user", "assistant", "system", "user")
        self._takes_system_alone = self._shows("system")
        self._takes_repeats = self._shows("user", "user")
        self._takes_greeting = self._shows("assistant", "user")
        self._takes_silence = bool(render(QUESTION, Message("assistant", ""), QUESTION))
        self._takes_calls = self.knows_tools and "PROBE" in render_calls(template, "probe")
        self._takes_parallel_calls = "SECOND" in render_calls(template, "probe", "second")
        self._takes_interruptions = bool(render(QUESTION, *used, QUESTION))
        self._takes_stray_results = self._takes_interruptions and (
            self._shows("tool", "user", "tool", "assistant", "tool")
        )

    def _shows(self, *roles: Role) -> bool:
        """Whether the template shows a message of each role, in this order."""
        messages = [Message(role, f"PROBE-{index}") for index, role in enumerate(roles)]
        shown = re.findall(r"PROBE-\d", self.writer.render(*messages))
        return shown == [message.text for message in messages]

    def adapt(
        self, messages: list[Message], tools: Sequence[ToolSpec] = (), variables: Mapping[str, Any] = {}
    ) -> tuple[list[dict[str, Any]], dict[str, Any]]:
        """The template's messages, and its variables for the tools."""
        messages = list(self._with_results_placed(self._without_silence(map(self._split_thinking, messages))))
        if not self._takes_calls:
            messages = [_as_plain_text(message) for message in messages]
        elif not self._takes_parallel_calls:
            messages = list(_one_call_at_a_time(messages))
        leading = next((i for i, message in enumerate(messages) if message.role != "system"), len(messages))
        may_lack_user = messages and self._takes_system_alone and not tools
        if not (may_lack_user or any(message.role == "user" for message in messages)):
            messages.insert(leading, Message("user", ""))
        listed = self._listing.for_template(tools)
        if tools and not listed:
            messages.insert(leading, Message("system", self._listing.instructions(tools)))
        written = [self.writer.write(_joined(run), variables) for run in self._runs(messages)]
        return written, {"tools": listed} if listed else {}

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
            in_tool_use = runs and (runs[-1][0].role == "tool" or any(m.calls for m in runs[-1]))
            if message.role == "user" and in_tool_use and not self._takes_interruptions:
                runs.append([_ACKNOWLEDGEMENT])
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

    def _without_silence(self, messages: Iterable[Message]) -> list[Message]:
        """An empty reply at the end is a client's placeholder for the one that it asks for."""
        *earlier, last = messages
        kept = [message for message in earlier if self._takes_silence or not _is_silent(message)]
        return kept if _is_silent(last) else [*kept, last]

    def _with_results_placed(self, messages: Iterable[Message]) -> Iterator[Message]:
        """Each result gets the name of its call. One that follows no call may have to become text."""
        calls: tuple[ToolCall, ...] = ()
        names: dict[str | None, str] = {}
        for message in messages:
            if message.role != "tool":
                calls = message.calls
                names |= {call.id: call.name for call in calls}
                yield message
            elif not (calls or self._takes_stray_results):
                yield _as_plain_text(message)
            else:
                name = names.get(message.tool_call_id) or message.name or (calls[0].name if calls else None)
                yield replace(message, name=name)


def _is_silent(message: Message) -> bool:
    return message.role == "assistant" and not (message.text or message.calls)


def _joined(run: list[Message]) -> Message:
    return replace(
        run[-1],
        text=join_texts("\n\n", (message.text for message in run)),
        reasoning="\n\n".join(message.reasoning for message in run if message.reasoning),
        calls=tuple(call for message in run for call in message.calls),
    )


def _as_plain_text(message: Message) -> Message:
    if message.role == "tool":
        opening, closing = RESULT_TAGS
        return Message("user", TaggedText((f"{opening}\n", message.text), (f"\n{closing}", "")))
    before, between, after = re.split("NAME|ARGUMENTS", Generic.example)
    calls = [
        TaggedText(
            (before, call.name),
            (between, json.dumps(json.loads(call.arguments), ensure_ascii=False)),
            (after, ""),
        )
        for call in message.calls
    ]
    return replace(message, text=join_texts("\n", [message.text, *calls]), calls=())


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
