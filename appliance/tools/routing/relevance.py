"""How well each tool suits a text."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from appliance.chat.conversation import ToolSpec
from appliance.tools.routing.word_index import WordIndex

_CLEAR = 1.6  # times the score of one word that only one tool has


def _prose(schema: Any) -> Iterator[str]:
    """What a schema says, without the keywords that all of them have."""
    if isinstance(schema, list):
        for each in schema:
            yield from _prose(each)
    elif isinstance(schema, dict):
        for keyword, value in schema.items():
            if keyword == "properties" and isinstance(value, dict):
                yield from value
                yield from _prose([*value.values()])
            elif keyword not in ("type", "required", "$schema", "$ref"):
                yield from _prose(value)
    elif isinstance(schema, str):
        yield schema


_index = functools.lru_cache(8)(WordIndex)  # of the server's tools, which are no caller's secret


class Relevance:
    def __init__(self, specs: Sequence[ToolSpec]) -> None:
        self._specs = specs

    @functools.cached_property
    def _words(self) -> WordIndex:
        return _index(tuple((s.name, " ".join([s.description, *_prose(s.parameters)])) for s in self._specs))

    def ranked(self, text: str) -> dict[str, float]:
        """By name, the best first. A tool that shares nothing with the text is not among them."""
        return {self._specs[at].name: score for at, score in self._words.search(text)}

    def is_clear(self, score: float) -> bool:
        """Whether it takes more than the words that small talk shares with some tool or other."""
        return score >= _CLEAR * math.log(max(len(self._specs), 2))
