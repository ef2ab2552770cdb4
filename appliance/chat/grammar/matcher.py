"""Runs a grammar against a model's tokens.

A format's tags count as ordinary text here, whether or not they are single tokens. So the grammar and
the parser see the same characters, and a model that spells a tag out is held to the grammar too.
"""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable

import llguidance
import numpy as np

from appliance.chat.conversation import Schema
from appliance.chat.grammar.lark import Grammar
from appliance.chat.grammar.native import Parser, TokenIndex
from appliance.chat.grammar.schema import Document, children
from appliance.engine.job import Logits
from appliance.engine.llama.model import Vocabulary
from appliance.errors import ApplianceError, InvalidRequest, Unavailable

MOST_FORCED = 1024  # at one time
_LIMITS = llguidance.LLParserLimits(verbose_errors=False)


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
    """Implements the engine's `Constraint`."""

    def __init__(self, parser: Parser, end_tokens: set[int]) -> None:
        self._parser = parser
        self._end_tokens = end_tokens

    def copy(self) -> "Matcher":
        return Matcher(self._parser.copy(), self._end_tokens)

    def advance(self, token: int) -> bool:
        return self._parser.may_end if token in self._end_tokens else self._parser.take(token)

    def mask(self, logits: Logits) -> None:
        allowed = self._parser.allowed()
        if error := self._parser.error:
            raise InvalidRequest(f"The schemas cannot be followed: {_cause(error)}")
        allowed[list(self._end_tokens)] = self._parser.may_end
        np.putmask(logits, allowed == 0, -np.inf)

    def take_forced(self, most: int) -> list[int]:
        return list(itertools.takewhile(self._parser.take, self._parser.forced(min(most, MOST_FORCED))))

    @property
    def complete(self) -> bool:
        return self._parser.stopped and not self._parser.error


class Compiler:
    """One model's. Blocks to index its tokens: later, that would take a core from the first reply."""

    def __init__(self, vocabulary: Vocabulary, silent: set[int], tags: tuple[str, ...]) -> None:
        end_tokens = vocabulary.end_tokens
        index = functools.cache(functools.partial(_index, vocabulary, silent, tags))
        with contextlib.suppress(ApplianceError):  # only requests that need a grammar should fail
            index()

        def compile_grammar(grammar: str) -> Matcher:
            parser = index().parser(grammar)
            if parser.error:
                raise InvalidRequest(f"The schemas cannot be compiled: {_cause(parser.error)}")
            return Matcher(parser, end_tokens)

        # Agents send the same tools every turn. What this returns is shared: use a copy.
        self.compile: Callable[[str], Matcher] = functools.lru_cache(16)(compile_grammar)


def _cause(error: str) -> str:
    """Without the lines that quote our grammar, which the caller never wrote."""
    lines = [line.strip() for line in error.splitlines() if not re.match(r"\s*(\d* \||\^)", line)]
    noise = r"^at \d+\(\d+\): |failed to compile JSON schema: | <non-verbose/>"
    cause = re.sub(noise, "", " ".join(lines).strip())
    return cause.replace("NoExtensionBias", "nothing satisfies them from here")[:300]


@functools.lru_cache(1024)
def _grammar_problem(grammar: str) -> str:
    return _cause(llguidance.LLMatcher.validate_grammar(grammar, limits=_LIMITS))


def _problem(document: Document, part: Schema) -> str:
    grammar = Grammar()
    return _grammar_problem(grammar.text(grammar.json(document, part)))


def check_schema(document: Document, owner: str, param: str) -> None:
    """Raise, naming the innermost place, unless the schema compiles."""
    part, path = document.root, [param.rpartition(".")[2]]
    if not (problem := _problem(document, part)):
        return
    while broken := [(step, child) for step, child in children(part) if _problem(document, child)]:
        step, part = next((found for found in broken if _problem(document, found[1]) == problem), broken[0])
        path.append(step)
        problem = _problem(document, part)
    raise InvalidRequest(
        f"The schema of {owner} cannot be compiled, at {'.'.join(path):.200}: {problem}", param=param
    )
