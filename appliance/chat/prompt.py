"""Turns a template's output into tokens, so that only the template can write a control token.

Before rendering, the characters that begin special tokens, such as `<`, are swapped for stand-ins in
everything that came from the request. Whatever special token is then found in the output is the
template's own, however it sliced or joined the text. The rest is restored and tokenized as plain text.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from appliance.chat.template import ChatTemplate
from appliance.engine.llama.model import Vocabulary
from appliance.errors import ContextExceeded, InvalidRequest

_STAND_INS = range(0x20000, 0x2A6E0)  # rare ideographs: printable, so repr() leaves them alone
_STAND_IN_PATTERN = re.compile(f"[{chr(_STAND_INS[0])}-{chr(_STAND_INS[-1])}]")
# llama.cpp's tokenizers are quadratic or recursive on long runs, so they get text in pieces.
_LONGEST_PIECE = 4096
_LAST_WORD_GAP = re.compile(r".*\w(?= \w)", re.DOTALL)
_COUNTED_CONTEXTS = 4  # a prompt longer than this many contexts is estimated, not counted


@dataclass(frozen=True)
class Prompt:
    text: str
    tokens: list[int]


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in itertools.chain(*value.items()) if isinstance(value, dict) else value:
            yield from _strings(item)


def _swap(value: Any, pairs: list[tuple[str, str]]) -> Any:
    if isinstance(value, str):
        for old, new in pairs:
            value = value.replace(old, new)
    elif isinstance(value, dict):
        return {_swap(key, pairs): _swap(item, pairs) for key, item in value.items()}
    elif isinstance(value, list):
        return [_swap(item, pairs) for item in value]
    return value


def _any_of(texts: list[str]) -> re.Pattern[str]:
    # Longest first. Thousands of alternatives are fine: the search skips ahead by first character.
    return re.compile("|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)")


class PromptBuilder:
    def __init__(self, template: ChatTemplate, vocabulary: Vocabulary, markers: tuple[str, ...]) -> None:
        self._template = template
        self._vocabulary = vocabulary
        # Some vocabularies also define runs of spaces and HTML tags as special; those are just text.
        specials = {
            text: token
            for text, token in vocabulary.specials.items()
            if token.control
            or text in markers
            or (re.fullmatch(r"[<\[]\S+", text) and text in template.source)
        }
        self._specials = specials
        self._special = _any_of(list(specials))
        self._always_matched = _any_of([text for text, token in specials.items() if not token.control])
        self._openers = sorted({found[0] for text in specials if (found := re.search(r"[^\w\s]", text))})

    def build(self, messages: list[dict[str, Any]], variables: dict[str, Any], context: int) -> Prompt:
        supplied = "".join(_strings([messages, variables, self._template.source]))
        taken = set() if supplied.isascii() else set(_STAND_IN_PATTERN.findall(supplied))
        free = (chr(code) for code in _STAND_INS if chr(code) not in taken)
        hide = list(zip(self._openers, free, strict=False))
        if len(hide) < len(self._openers):
            raise InvalidRequest("The messages use too many different rare ideographs.", param="messages")
        restore = [(stand_in, opener) for opener, stand_in in hide]
        rendered = self._template.render(_swap(messages, hide), _swap(variables, hide))

        tokens: list[int] = []
        for done, part in self._parts(rendered, restore):
            tokens += part
            if len(tokens) > _COUNTED_CONTEXTS * context and done < len(rendered):
                raise _too_long(f"about {len(tokens) * len(rendered) // done}", context)
        if self._vocabulary.adds_bos and tokens[:1] != [self._vocabulary.bos]:
            tokens.insert(0, self._vocabulary.bos)
        if len(tokens) >= context:
            raise _too_long(str(len(tokens)), context)
        if not tokens:
            raise InvalidRequest("The conversation makes an empty prompt.", param="messages")
        return Prompt(rendered, tokens)

    def count(self, text: str, enough: int) -> int:
        total = 0
        for index, piece in enumerate(self._pieces(text)):
            if (total := total + len(self._vocabulary.tokenize(piece, continues=index > 0))) > enough:
                break
        return total

    def _parts(self, rendered: str, restore: list[tuple[str, str]]) -> Iterator[tuple[int, list[int]]]:
        """Runs of tokens, each with the number of characters done so far."""
        start, strip_left = 0, False
        for found in itertools.chain(self._special.finditer(rendered), [None]):
            special = self._specials[found[0]] if found else None
            text = _swap(rendered[start : found.start() if found else None], restore)
            text = text.lstrip() if strip_left else text
            text = text.rstrip() if special and special.strips_left else text
            for index, piece in enumerate(self._pieces(text)):
                start += len(piece)
                yield start, self._vocabulary.tokenize(piece, continues=index > 0)
            if found and special:
                start, strip_left = found.end(), special.strips_right
                yield start, [special.id]

    def _pieces(self, text: str) -> Iterator[str]:
        # llama.cpp matches tokens such as <tool_call> even in plain text, unless they are cut in two.
        cuts = (found.start() + 1 for found in self._always_matched.finditer(text))
        start = 0
        for end in itertools.chain(cuts, [len(text)]):
            while end - start > _LONGEST_PIECE:
                gap = _LAST_WORD_GAP.match(
                    text, start, start + _LONGEST_PIECE
                )  # cutting there changes nothing
                cut = gap.end() if gap else start + _LONGEST_PIECE
                yield text[start:cut]
                start = cut
            if end > start:
                yield text[start:end]
            start = end


def _too_long(size: str, context: int) -> ContextExceeded:
    return ContextExceeded(
        f"The prompt has {size} tokens, but the model's context holds {context}, including the reply. "
        "Shorten the conversation, or raise the context size.",
        param="messages",
    )
