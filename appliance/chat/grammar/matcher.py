"""Runs a grammar against a model's tokens.

A format's tags count as ordinary text here, whether or not they are single tokens. So the grammar and
the parser see the same characters, and a model that spells a tag out is held to the grammar too.
"""

import functools
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import llguidance
import numpy as np

from appliance.chat.conversation import Schema
from appliance.chat.grammar.lark import Grammar
from appliance.chat.grammar.schema import Document, children
from appliance.engine.job import Logits
from appliance.engine.llama.model import Vocabulary
from appliance.errors import InvalidRequest

_LIMITS = llguidance.LLParserLimits(verbose_errors=False)


class _Tokens:
    """The vocabulary, as llguidance.TokenizerWrapper wants it."""

    bos_token_id = None

    def __init__(self, vocabulary: Vocabulary, silent: set[int], tags: tuple[str, ...]) -> None:
        self._vocabulary = vocabulary
        self._tags = {tag: vocabulary.specials[tag].id for tag in tags if tag in vocabulary.specials}
        self._split = re.compile("(" + ("|".join(map(re.escape, self._tags)) or "(?!)") + ")").split
        self.eos_token_id = min(vocabulary.end_tokens, default=0)
        self.tokens = vocabulary.pieces
        self.special_token_ids = sorted(silent)

    def __call__(self, data: bytes) -> list[int]:
        tokens: list[int] = []
        for part in self._split(data.decode()):
            tokens += (
                [self._tags[part]] if part in self._tags else self._vocabulary.tokenize(part, continues=True)
            )
        return tokens


class Matcher:
    """Implements the engine's `Constraint`."""

    def __init__(self, matcher: llguidance.LLMatcher, end_tokens: set[int]) -> None:
        self._matcher = matcher
        self._end_tokens = end_tokens

    def copy(self) -> "Matcher":
        return Matcher(self._matcher.deep_copy(), self._end_tokens)

    def advance(self, token: int) -> bool:
        if token in self._end_tokens:
            return self._matcher.is_accepting()
        return self._matcher.try_consume_tokens([token]) == 1

    def mask(self, logits: Logits) -> None:
        bits = np.frombuffer(self._matcher.compute_bitmask(), np.uint8)
        if self._matcher.is_error():
            raise InvalidRequest(f"The schemas cannot be followed: {_cause(self._matcher.get_error())}")
        allowed = np.unpackbits(bits, count=len(logits), bitorder="little")
        allowed[list(self._end_tokens)] = self._matcher.is_accepting()
        np.putmask(logits, allowed == 0, -np.inf)

    def take_forced(self, most: int) -> list[int]:
        tokens = self._matcher.compute_ff_tokens()[:most]
        return tokens[: self._matcher.try_consume_tokens(tokens)] if tokens else []

    @property
    def complete(self) -> bool:
        return self._matcher.is_stopped() and not self._matcher.is_error()


class Compiler:
    """One model's. Its token index takes seconds to build, so that starts at once, in the background."""

    def __init__(self, vocabulary: Vocabulary, silent: set[int], tags: tuple[str, ...]) -> None:
        end_tokens = vocabulary.end_tokens
        builder = ThreadPoolExecutor(1, "grammar")
        tokenizer = builder.submit(
            lambda: llguidance.LLTokenizer(llguidance.TokenizerWrapper(_Tokens(vocabulary, silent, tags)))
        )
        builder.shutdown(wait=False)

        def compile_grammar(grammar: str) -> Matcher:
            matcher = llguidance.LLMatcher(tokenizer.result(), grammar, log_level=0, limits=_LIMITS)
            if matcher.is_error():
                raise InvalidRequest(f"The schemas cannot be compiled: {_cause(matcher.get_error())}")
            return Matcher(matcher, end_tokens)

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
