"""A template's variables for thinking, found by trying it: every family has its own names."""

import re
from collections.abc import Mapping
from typing import Any

from appliance.chat.conversation import Message
from appliance.chat.prompting.message_writer import MessageWriter
from appliance.chat.templates.probe import ANSWER, QUESTION, THOUGHT

_NAME = re.compile(r"(?<![\w.])[a-z_]{0,30}(?:think|reason|thought)[a-z_]{0,30}\b")
_MAX_NAMES = 32
_VALUES = (True, False, "all")
_EFFORTS = ("minimal", "low", "medium", "high", "xhigh", "max")


def _thinking(on: bool) -> dict[str, Any]:
    return dict.fromkeys(("enable_thinking", "thinking"), on)


class Switches:
    def __init__(self, writer: MessageWriter, source: str) -> None:
        self._writer = writer
        # False also for a model that never thinks.
        self.can_stop_thinking = self._first_turn(_thinking(True)) != self._first_turn(_thinking(False))
        self._efforts = [effort for effort in _EFFORTS if self._first_turn({"reasoning_effort": effort})]
        self.keeping = self._find_switch(source, keeps=True)
        self._dropping = self._find_switch(source, keeps=False)

    def _first_turn(self, variables: dict[str, Any]) -> str:
        return self._writer.render(QUESTION, **_thinking(True) | variables)

    def _find_switch(self, source: str, *, keeps: bool) -> dict[str, Any]:
        """The variable that keeps earlier turns' thinking, or drops it, which has them read again."""
        turns = QUESTION, Message("assistant", "text", THOUGHT), QUESTION, ANSWER, QUESTION
        usual = self._writer.render(*turns, **_thinking(True))
        if not usual or (THOUGHT in usual) == keeps:
            return {}
        # One with an underscore first: the others are mostly words in comments and prompts.
        names = sorted(dict.fromkeys(_NAME.findall(source)), key=lambda name: "_" not in name)
        for switch in ({name: value} for name in names[:_MAX_NAMES] for value in _VALUES):
            text = self._writer.render(*turns, **_thinking(True) | switch)
            if text and (THOUGHT in text) == keeps and self._first_turn(switch) == self._first_turn({}):
                return switch
        return {}

    def variables(self, thinking: bool, stated: Mapping[str, Any]) -> dict[str, Any]:
        """What the request or the owner has stated wins."""
        keeps = stated.get("preserve_reasoning") is not False  # llama-server's name for every such switch
        variables = _thinking(thinking) | (self.keeping if keeps else self._dropping) | dict(stated)
        if self._efforts and (effort := variables.get("reasoning_effort")) in _EFFORTS:
            # Some refuse a level that they lack. Of two that are as near, take the higher.
            variables["reasoning_effort"] = min(
                reversed(self._efforts), key=lambda known: abs(_EFFORTS.index(known) - _EFFORTS.index(effort))
            )
        return variables
