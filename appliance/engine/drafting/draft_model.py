"""Guesses with a smaller model of the same vocabulary."""

from appliance.engine.job import likeliest
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.prefixes.snapshot import common_length

_CATCH_UP = 64  # tokens in one step, so that reading a long prompt does not stall the stream


class DraftModel:
    """Implements `Drafter`. Its sequences mirror the slots, and between steps hold no guesses."""

    longest_draft = 7

    def __init__(self, context: Context, known_tokens: int) -> None:
        self._context = context
        self._known_tokens = known_tokens  # vocabularies are padded to different sizes
        self._held: list[list[int]] = [[] for _ in range(context.sequences)]
        self._scopes = [""] * context.sequences

    def assign(self, sequence: int, scope: str) -> None:
        """Drafts would begin sooner for one who had guessed another's prompt."""
        if scope != self._scopes[sequence]:
            self._scopes[sequence] = scope
            self._cut(sequence, 0)

    def reset(self) -> None:
        self._held = [[] for _ in self._held]
        self._context.reset()

    def _cut(self, sequence: int, length: int) -> None:
        held = self._held[sequence]
        if length < len(held):
            if length < self._context.earliest_cut(sequence) or not self._context.cut(sequence, length):
                self._context.cut(sequence, length := 0)
            del held[length:]

    def _decode(self, chunks: list[Chunk]) -> list[int] | None:
        if not self._context.launch(chunks):
            return None
        return [min(likeliest(row), self._known_tokens - 1) for row in self._context.collect()]

    def _is_behind(self, sequence: int, tokens: list[int]) -> bool:
        self._cut(sequence, min(common_length(self._held[sequence], tokens), len(tokens) - 1))
        return len(tokens) - len(self._held[sequence]) > self._context.batch_size // self._context.sequences

    def _catch_up(self, sequence: int, tokens: list[int]) -> None:
        start = len(self._held[sequence])
        self._read([Chunk(sequence, start, tokens[start : min(start + _CATCH_UP, len(tokens) - 1)], 0)])

    def _read(self, chunks: list[Chunk]) -> list[int] | None:
        known = [
            chunk._replace(tokens=[t if 0 <= t < self._known_tokens else 0 for t in chunk.tokens])
            for chunk in chunks
        ]
        if (guesses := self._decode(known)) is None:  # the pool is full of earlier requests
            for other in set(range(len(self._held))) - {chunk.sequence for chunk in chunks}:
                self._cut(other, 0)
            return None
        for chunk in chunks:
            self._held[chunk.sequence] += chunk.tokens
        return guesses

    def guess(self, wanted: dict[int, tuple[list[int], int]]) -> dict[int, list[int]]:
        for sequence, (tokens, _) in wanted.items():
            if self._is_behind(sequence, tokens):
                self._catch_up(sequence, tokens)
                return {}
        held = self._held
        first = self._read(
            [Chunk(s, len(held[s]), tokens[len(held[s]) :], 1) for s, (tokens, _) in wanted.items()]
        )
        if first is None:
            return {}
        drafts = {sequence: [token] for sequence, token in zip(wanted, first, strict=True)}
        longer = [sequence for sequence, (_, count) in wanted.items() if count > 1]
        saved = {s: self._context.checkpoint(s) for s in longer if self._context.needs_checkpoints}
        while going := [s for s in longer if len(drafts[s]) < wanted[s][1]]:
            chunks = [Chunk(s, len(held[s]) + len(drafts[s]) - 1, drafts[s][-1:], 1) for s in going]
            if (guesses := self._decode(chunks)) is None:
                break
            for sequence, token in zip(going, guesses, strict=True):
                drafts[sequence].append(token)
        for sequence in longer:
            rewound = sequence not in saved or self._context.rewind(sequence, saved[sequence])
            if not (rewound and self._context.cut(sequence, len(held[sequence]))):
                self._cut(sequence, 0)
        return drafts
