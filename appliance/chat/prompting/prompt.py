"""Turns a template's output into tokens, so that only the template can write a control token.

Before rendering, the characters that begin special tokens, such as `<`, are swapped for stand-ins in
everything that came from the request. Whatever special token is then found in the output is the
template's own, however it sliced or joined the text. The rest is restored and tokenized as plain text.
"""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from appliance.chat.conversation import MARKER, Insert, RawPrompt
from appliance.chat.prompting.message_writer import RESULT_TAGS, TaggedText
from appliance.chat.prompting.tokenizing import estimate_tokens, token_runs
from appliance.chat.templates.template import ChatTemplate
from appliance.engine.job import Segment
from appliance.engine.llama.model import Vocabulary
from appliance.errors import ContextExceeded, InvalidRequest

_STAND_INS = range(0x20000, 0x2A6E0)  # rare ideographs: printable, so repr() leaves them alone
_STAND_IN_PATTERN = re.compile(f"[{chr(_STAND_INS[0])}-{chr(_STAND_INS[-1])}]")
_COUNTED_CONTEXTS = 4  # a prompt longer than this many contexts is estimated, not counted
_ONE_TOKEN = " a"  # stands for a token id in an estimate
_MAX_CHARACTERS = 32 << 20


@dataclass(frozen=True)
class Prompt:
    text: str
    tokens: list[int]
    segments: dict[int, Segment] = field(default_factory=dict)
    stand_ins: list[tuple[str, str]] = field(default_factory=list)  # in `text`, each with what it hides
    truncated: bool = False

    @property
    def readable(self) -> str:
        return str(_swap(self.text, self.stand_ins))

    def require_fit(self, context: int) -> None:
        if len(self.tokens) >= context:
            raise too_long(str(len(self.tokens)), context)
        if not self.tokens or self.tokens[-1] < 0:
            raise InvalidRequest("The prompt is empty, or does not end in text.", param="messages")


Inserts = dict[str, list[Insert]]


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in itertools.chain(*value.items()) if isinstance(value, dict) else value:
            yield from _strings(item)


def _swap(value: Any, pairs: list[tuple[str, str]]) -> Any:
    if isinstance(value, TaggedText):
        return "".join(tag + _swap(text, pairs) for tag, text in value.parts)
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
            or text in (*markers, *RESULT_TAGS)
            or (re.fullmatch(r"[<\[]\S+", text) and text in template.source)
        }
        self._specials = specials
        self._special = _any_of(list(specials))
        self._always_matched = _any_of([text for text, token in specials.items() if not token.control])
        self._openers = sorted({found[0] for text in specials if (found := re.search(r"[^\w\s]", text))})

    def build(
        self,
        messages: list[dict[str, Any]],
        variables: dict[str, Any],
        context: int,
        inserts: Inserts | None = None,
        prefill: str = "",
    ) -> Prompt:
        """Raises for a prompt that is far beyond the context, but not for one that is a little too long."""
        supplied = "".join(_strings([messages, variables, prefill, self._template.source]))
        if len(supplied) > _MAX_CHARACTERS:
            raise too_long(f"about {estimate_tokens(self._vocabulary, supplied)}", context)
        taken = set() if supplied.isascii() else set(_STAND_IN_PATTERN.findall(supplied))
        free = (chr(code) for code in _STAND_INS if chr(code) not in taken)
        hide = list(zip(self._openers, free, strict=False))
        if len(hide) < len(self._openers):
            raise InvalidRequest("The messages use too many different rare ideographs.", param="messages")
        restore = [(stand_in, opener) for opener, stand_in in hide]
        rendered = self._template.render(_swap(messages, hide), _swap(variables, hide))
        rendered += _swap(prefill, hide)
        prompt = self._tokenized(
            rendered,
            self._parts(rendered, restore, inserts or {}),
            context,
            lambda: _whole(_swap(rendered, restore), inserts),
        )
        return replace(prompt, stand_ins=restore)

    def raw(self, prompt: RawPrompt, context: int, inserts: Inserts | None = None) -> Prompt:
        vocabulary, content = self._vocabulary, prompt.content
        if not isinstance(content, str):
            if prompt.suffix or not all(isinstance(x, str) or 0 <= x < vocabulary.size for x in content):
                problem = f"A prompt of token ids takes no suffix, and ids from 0 to {vocabulary.size - 1}."
                raise InvalidRequest(problem, param="prompt")
            mixed = (
                self._parts(x, [], {}) if isinstance(x, str) else [(len(_ONE_TOKEN), [x])] for x in content
            )
            starts_as_text = bool(content) and isinstance(content[0], str)
            return self._tokenized(
                "",
                itertools.chain.from_iterable(mixed),
                context,
                lambda: "".join(x if isinstance(x, str) else _ONE_TOKEN for x in content),
                bos=starts_as_text,
            )
        parts = self._parts(content, [], inserts or {})
        if prompt.suffix:
            if min(vocabulary.infill) < 0:
                raise InvalidRequest("This model cannot fill in before a suffix.", param="suffix")
            before, between, after = ([(1, [token])] for token in vocabulary.infill)
            parts = itertools.chain(before, parts, between, self._parts(prompt.suffix, [], {}), after)
        return self._tokenized(
            content, parts, context, lambda: _whole(content, inserts) + (prompt.suffix or "")
        )

    def _tokenized(
        self,
        text: str,
        parts: Iterator[tuple[int, list[int] | Segment]],
        context: int,
        whole: Callable[[], str],
        *,
        bos: bool = True,
    ) -> Prompt:
        """`whole` gives the text of all the parts, for an estimate of those that are not counted."""
        vocabulary = self._vocabulary
        tokens: list[int] = []
        segments: dict[int, Segment] = {}
        done = 0
        for characters, part in parts:
            done += characters
            if not isinstance(part, list):
                segments[len(tokens)] = part
            tokens += part if isinstance(part, list) else part.tokens
            if len(tokens) > _COUNTED_CONTEXTS * context:
                rest = estimate_tokens(vocabulary, whole()[done:])
                raise too_long(f"about {len(tokens) + rest}", context)
        if bos and vocabulary.adds_bos and tokens[:1] != [vocabulary.bos]:
            return Prompt(text, [vocabulary.bos, *tokens], {at + 1: part for at, part in segments.items()})
        return Prompt(text, tokens, segments)

    def continuation(self, text: str) -> list[int]:
        """Tokens for more of a reply. The text is the template's, so it may spell control tokens."""
        tokens: list[int] = []
        for part in re.split(f"({self._special.pattern})", text):
            special = self._specials.get(part)
            tokens += [special.id] if special else self._vocabulary.tokenize(part, continues=True)
        return tokens

    def count(self, text: str, enough: int) -> int:
        total = 0
        for _, tokens in self._plain(text, continues=False):
            if (total := total + len(tokens)) > enough:
                break
        return total

    def _parts(
        self, rendered: str, restore: list[tuple[str, str]], inserts: Inserts
    ) -> Iterator[tuple[int, list[int] | Segment]]:
        """Runs of tokens, each with the number of characters in it."""
        start, strip_left = 0, False
        for found in itertools.chain(self._special.finditer(rendered), [None]):
            special = self._specials[found[0]] if found else None
            text = _swap(rendered[start : found.start() if found else None], restore)
            text = text.lstrip() if strip_left else text
            text = text.rstrip() if special and special.strips_left else text
            continues = False
            for stretch in MARKER.split(text) if inserts else [text]:
                for item in inserts.get(stretch, [stretch]):
                    if not isinstance(item, str):
                        yield 0, item
                        continue
                    for run in self._plain(item, continues):
                        yield run
                        continues = True
            if found and special:
                start, strip_left = found.end(), special.strips_right
                yield len(found[0]), [special.id]

    def _plain(self, text: str, continues: bool) -> Iterator[tuple[int, list[int]]]:
        # llama.cpp matches tokens such as <tool_call> even in plain text, unless they are cut in two.
        cuts = (found.start() + 1 for found in self._always_matched.finditer(text))
        start = 0
        for end in itertools.chain(cuts, [len(text)]):
            yield from token_runs(self._vocabulary, text[start:end], continues=continues or start > 0)
            start = end


def _whole(text: str, inserts: Inserts | None) -> str:
    """With the text of its attachments."""
    items = (item for stretch in MARKER.split(text) for item in (inserts or {}).get(stretch, [stretch]))
    return "".join(item for item in items if isinstance(item, str))


def too_long(size: str, context: int) -> ContextExceeded:
    return ContextExceeded(
        f"The prompt has {size} tokens, but the model's context holds {context}, including the reply. "
        "Shorten the conversation, or raise the context size. "
        # Agents know an overflow by Anthropic's or OpenAI's words, and then compact the conversation.
        f"(prompt is too long: {size.split()[-1]} tokens > {context} maximum; "
        f"the maximum context length is {context} tokens)",
        param="messages",
    )
