"""Holds a reply's thinking to a number of tokens: at the limit it is closed, and the model answers."""

import codecs
import os
import re
from dataclasses import dataclass

import numpy as np

from appliance.chat.conversation import Message
from appliance.chat.formats.families.harmony import Harmony
from appliance.chat.formats.reply_format import QUOTED, ReplyFormat, ReplyParser
from appliance.chat.grammar.matcher import Matcher
from appliance.chat.prompting.message_writer import MessageWriter
from appliance.chat.templates.probe import CALL, QUESTION, TEXT, THOUGHT
from appliance.engine.job import Logits
from appliance.engine.llama.model import Vocabulary

_MAX_OVERDUE = 8  # tokens, while waiting for a good place to close


def closings(writer: MessageWriter, reply_format: ReplyFormat) -> list[str]:
    """What the template writes after thinking. The first leaves the model free to call; the last answers."""

    def after_thought(reply: Message, following: str) -> str:
        text = writer.render(QUESTION, reply, add_generation_prompt=False, enable_thinking=True)
        between, found, _ = text.partition(THOUGHT)[2].partition(following)
        return between if found else ""

    answering = after_thought(Message("assistant", TEXT, THOUGHT), TEXT)
    calling = after_thought(Message("assistant", "", THOUGHT, calls=(CALL,)), CALL.name)
    tag = re.match(rf"\s*{re.escape(reply_format.think_close)}\s*", answering or calling)
    if tag and not isinstance(reply_format, Harmony):
        return [tag[0]]
    # Thinking is a message of its own, as gpt-oss's is. Both ways on may begin with half of the same tag.
    shared = re.sub(r"<[^>]*$", "", os.path.commonprefix([answering, calling]))  # noqa: RUF071
    return [*filter(None, [shared, answering])] or [f"\n{reply_format.think_close}\n\n"]


@dataclass(frozen=True)
class Budget:
    tokens: int
    closings: list[list[int]]  # for the first thought that is cut short, then for any after it
    last_words: list[int]


class ThinkingLimit:
    """Implements the engine's `Constraint`, around the grammar's if there is one.

    It reads the reply with the reply's own parser, so it counts exactly what is returned as reasoning.
    """

    def __init__(
        self,
        budget: Budget,
        grammar: Matcher | None,
        parser: ReplyParser,
        reply_format: ReplyFormat,
        vocabulary: Vocabulary,
        silent: set[int],
    ) -> None:
        self._budget, self._grammar, self._parser = budget, grammar, parser
        self._pieces, self._silent = vocabulary.pieces, silent
        opener = reply_format.think_open
        self._opener = vocabulary.specials[opener].id if opener in vocabulary.specials else None
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._tail = "\n"
        self._spent = self._cuts = 0
        self._forced: list[int] = []
        parser.feed("")
        self._plan()

    def advance(self, token: int) -> bool:
        refused = token != self._forced[0] if self._forced else self._cuts and token == self._opener
        if refused or (self._grammar and not self._grammar.advance(token)):
            return False
        del self._forced[:1]
        self._read(token)
        self._plan()
        return True

    def mask(self, logits: Logits) -> None:
        if self._forced:
            logits.fill(-np.inf)
            logits[self._forced[0]] = 0
            return
        if self._grammar:
            self._grammar.mask(logits)
        if self._cuts and self._opener is not None:
            logits[self._opener] = -np.inf

    def take_forced(self, most: int) -> list[int]:
        taken = self._take_closing(most)
        if self._grammar and not self._forced and len(taken) < most:
            taken += (forced := self._grammar.take_forced(most - len(taken)))
            for token in forced:
                self._read(token)
            self._plan()
        return taken + self._take_closing(most - len(taken))

    @property
    def complete(self) -> bool:
        return bool(self._grammar and self._grammar.complete)

    def _take_closing(self, most: int) -> list[int]:
        return [token for token in self._forced[:most] if self.advance(token)]

    @property
    def _thinking(self) -> bool:
        return self._parser.output.section == "reasoning"

    def _read(self, token: int) -> None:
        was_thinking = self._thinking
        self._spent += was_thinking
        text = self._decoder.decode(b"" if token in self._silent else self._pieces[token])
        self._parser.feed(text)
        self._tail = (self._tail + text)[-2:] if was_thinking else "\n"

    def _plan(self) -> None:
        overdue = self._spent - self._budget.tokens
        if self._forced or not self._thinking or overdue < 0:
            return
        # Not in the middle of a character, nor where the tag would be read as a quotation.
        if overdue < _MAX_OVERDUE and (self._decoder.getstate()[0] or re.fullmatch(QUOTED, self._tail)):
            return
        words = [] if self._cuts else self._budget.last_words
        for closing in self._budget.closings[:: -1 if self._cuts else 1]:
            # If the grammar takes none just here, the model writes one more token.
            if not self._grammar or all(map(self._grammar.copy().advance, words + closing)):
                self._forced = words + closing
                self._cuts += 1
                return
