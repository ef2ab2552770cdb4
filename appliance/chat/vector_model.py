"""A loaded model that embeds texts, or scores them against a query."""

import re
from collections.abc import Sequence

import numpy as np

from appliance.chat.prompting.tokenizing import token_runs
from appliance.engine.embedder import Embedder
from appliance.engine.job import Logits
from appliance.engine.loading.loaded import LoadedModel
from appliance.errors import ContextExceeded, InvalidRequest


class VectorModel:
    def __init__(self, loaded: LoadedModel) -> None:
        assert isinstance(loaded.engine, Embedder)
        self.entry = loaded.entry
        self.engine = loaded.engine
        self._vocabulary = loaded.engine.vocabulary
        self._before, self._after = self._vocabulary.frame()
        self._pair_template = loaded.entry.header().metadata.get("tokenizer.chat_template.rerank")

    def _plain(self, text: str) -> list[int]:
        """Stops a little beyond the context."""
        tokens: list[int] = []
        for _, run in token_runs(self._vocabulary, text):
            tokens += run
            if len(tokens) > self.engine.context_size:
                break
        return tokens

    def _fitted(self, head: list[int], body: list[int], tail: list[int], place: str, cut: bool) -> list[int]:
        context = self.engine.context_size
        room = context - len(head) - len(tail)
        if len(body) > room and not (cut and room > 0):
            size = len(head) + len(body) + len(tail)
            problem = f"{place} makes {size} tokens or more, but the model's context holds {context}."
            raise ContextExceeded(problem, param=place)
        if not (tokens := head + body[:room] + tail):
            raise InvalidRequest(f"Invalid {place}: It is empty.", param=place)
        return tokens

    def text(
        self, text: str | Sequence[str | int], place: str, *, cut: bool = False
    ) -> tuple[list[int], bool]:
        """Its tokens, and whether any were cut off. Token ids go in as they are."""
        if isinstance(text, str):
            parts = self._before, self._plain(text), self._after
        else:
            runs = (self._plain(part) if isinstance(part, str) else [part] for part in text)
            parts = [], [token for run in runs for token in run], []
        if not all(0 <= token < self._vocabulary.size for token in parts[1]):
            problem = f"Invalid {place}: This model's token ids are 0 to {self._vocabulary.size - 1}."
            raise InvalidRequest(problem, param=place)
        return self._fitted(*parts, place, cut), sum(map(len, parts)) > self.engine.context_size

    def pair(self, query: str, document: str) -> list[int]:
        """A long document is cut to fit, so only the query can be refused."""
        if self._pair_template:
            head, tail = (
                self._filled(part, query) for part in self._pair_template.partition("{document}")[::2]
            )
        else:
            between = self._after + [self._vocabulary.separator] * self._vocabulary.adds_separator
            # BERT's [SEP] is both; RoBERTa doubles its own.
            doubles = self._vocabulary.text_of(self._vocabulary.separator) != "[SEP]"
            head, tail = self._before + self._plain(query) + between[: 1 + doubles], self._after
        return self._fitted(head, self._plain(document), tail, "query", cut=True)

    def _filled(self, template: str, query: str) -> list[int]:
        """Only the template can write a control token."""
        specials, tokens = self._vocabulary.specials, []
        present = sorted((text for text in specials if text in template), key=len, reverse=True)
        for part in re.split(f"({'|'.join(map(re.escape, present)) or '(?!)'})", template):
            tokens += [specials[part].id] if part in specials else self._plain(part.replace("{query}", query))
        return tokens


def normalized(vector: Logits, norm: int = 2) -> Logits:
    """By that p-norm. As in llama.cpp, -1 leaves it alone, and 0 scales it to fit 16-bit integers."""
    peak = float(np.abs(vector).max())
    if norm < 0 or not peak:
        return vector
    # Divided first, since high powers overflow.
    return vector / np.float32(peak * (np.linalg.norm(vector / peak, norm) if norm else 1 / 32760))
