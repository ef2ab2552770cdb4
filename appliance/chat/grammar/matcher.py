"""Runs a grammar against a model's tokens.

A format's tags count as ordinary text here, whether or not they are single tokens. So the grammar and
the parser see the same characters, and a model that spells a tag out is held to the grammar too.
"""

import contextlib
import copy
import functools
import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from appliance.chat.grammar.check import cause_of
from appliance.chat.grammar.native import Parser, TokenIndex
from appliance.engine.job import Logits
from appliance.engine.llama.model import Vocabulary
from appliance.errors import ApplianceError, InvalidRequest, Unavailable
from appliance.system.scopes import scoped_cache

MAX_FORCED = 1024  # at one time
_ANY_TEXT = "~"  # allowed only where anything is


def _index(vocabulary: Vocabulary, silent: set[int], tags: tuple[str, ...]) -> TokenIndex:
    tag_tokens = {tag: vocabulary.specials[tag].id for tag in tags if tag in vocabulary.specials}
    split = re.compile("(" + ("|".join(map(re.escape, tag_tokens)) or "(?!)") + ")").split

    def tokenize(text: str) -> list[int]:
        tokens: list[int] = []
        with contextlib.suppress(Unavailable):  # the model has gone, which the engine reports
            for part in split(text):
                tokens += (
                    [tag_tokens[part]] if part in tag_tokens else vocabulary.tokenize(part, continues=True)
                )
        return tokens

    return TokenIndex(vocabulary.pieces, silent, min(vocabulary.end_tokens, default=0), tokenize)


class Matcher:
    """Implements the engine's `Constraint`.

    A model that tries to end too early is done with what it was writing. Left in a thought or a string, it
    would write on to the token limit, so it is given the text that closes it: one of the `closers`.
    """

    def __init__(self, parser: Parser, end_tokens: set[int], closers: Sequence[str]) -> None:
        self._parser = parser
        self._end_tokens = end_tokens
        self._closers = closers
        self._tried_to_end = False
        self._closing: list[int] = []  # what is left of a closer

    def copy(self) -> "Matcher":
        twin = copy.copy(self)
        twin._parser = self._parser.copy()
        return twin

    def advance(self, token: int) -> bool:
        self._tried_to_end = token in self._end_tokens
        if self._closing and token != self._closing[0]:
            return False
        self._closing = self._closing[1:]
        return self._parser.may_end if token in self._end_tokens else self._parser.take(token)

    def mask(self, logits: Logits) -> None:
        allowed = self._parser.allowed()
        if error := self._parser.error:
            raise InvalidRequest(f"The schemas cannot be followed: {cause_of(error)}")
        allowed[list(self._end_tokens)] = self._parser.may_end
        if self._tried_to_end and not self._closing and not self._parser.may_end:
            self._closing = self._closer()
        if self._closing and logits[self._closing[0]] > -np.inf:
            allowed[:] = 0
            allowed[self._closing[0]] = 1
        else:
            self._closing = []  # there is none, or the request bans it
        np.putmask(logits, allowed == 0, -np.inf)

    def _closer(self) -> list[int]:
        """The first that may come next, and after which the reply may end or the text is not free."""
        tokenize = self._parser.index.tokenize
        for closer in self._closers:
            tokens = tokenize(closer)
            allowed = self._parser.count_allowed(tokens + tokenize(_ANY_TEXT))
            if allowed == len(tokens) or (allowed > len(tokens) and self._may_end_after(tokens)):
                return tokens
        return []

    def _may_end_after(self, tokens: list[int]) -> bool:
        parser = self._parser.copy()
        return all(map(parser.take, tokens)) and parser.may_end

    def take_forced(self, most: int) -> list[int]:
        forced = self._closing[:most] or self._parser.forced(min(most, MAX_FORCED))
        return list(itertools.takewhile(self.advance, forced))

    @property
    def complete(self) -> bool:
        return self._parser.stopped and not self._parser.error


class Compiler:
    """One model's. Blocks to index its tokens: later, that would take a core from the first reply."""

    def __init__(
        self, vocabulary: Vocabulary, silent: set[int], tags: tuple[str, ...], closers: Sequence[str] = ()
    ) -> None:
        end_tokens = vocabulary.end_tokens
        index = functools.cache(functools.partial(_index, vocabulary, silent, tags))
        with contextlib.suppress(ApplianceError):  # only requests that need a grammar should fail
            index()

        def compile_grammar(grammar: str) -> Matcher:
            parser = index().parser(grammar)
            if parser.error:
                raise InvalidRequest(f"The schemas cannot be compiled: {cause_of(parser.error)}")
            return Matcher(parser, end_tokens, closers)

        # Agents send the same tools every turn. What this returns is shared: use a copy.
        self.compile: Callable[[str], Matcher] = scoped_cache(16)(compile_grammar)
