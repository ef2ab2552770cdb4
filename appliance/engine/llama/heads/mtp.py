"""A multi-token prediction head, which guesses one token at a time from a token and the state before it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import llama_cpp
import numpy as np

from appliance.engine.job import likeliest
from appliance.engine.kv_cache import Chunk, State
from appliance.engine.llama.buffers import floats_of
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.heads.head import Entry, HeadContext, Hidden, Source, hidden_states
from appliance.engine.llama.heads.headed import HeadedContext
from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError

# While nothing is drafted, the head reads in batches, which costs next to nothing.
_MAX_UNREAD = 32
# Rows this close are fetched in one copy, since each copy is a wait for the card.
_NEAR_ROWS = 16


@dataclass
class _Unread:
    """The end of a sequence, which the model has decoded and the head has not."""

    start: int
    states: list[Source]  # the one before each token, and then the last token's
    tokens: list[int] = field(default_factory=list)
    # After a pass that the head read at once, its states, in case a cut follows. The last is `states[0]`.
    recent: Sequence[Source] = ()
    drafting: bool = False

    @property
    def end(self) -> int:
        return self.start + len(self.tokens)


class MtpContext(HeadedContext):
    """`head` is the model itself, or one from a file that holds only a head."""

    def __init__(self, model: Model, head: Model, options: ContextOptions) -> None:
        super().__init__(model, head, options)
        self._unknown = np.zeros(self._head.width, np.float32)
        self._unread = [_Unread(0, [self._unknown]) for _ in range(self.sequences)]

    def _open(self, model: Model, head: Model, options: ContextOptions) -> HeadContext:
        if head.vector_size != model.vector_size or head.vocabulary.size != model.vocabulary.size:
            raise ApplianceError("The prediction head was made for another model.")
        context = HeadContext(head, options, self, is_mtp=True)
        self._keeps_cache = not llama_cpp.llama_get_ctx_other(context.handle)
        llama_cpp.llama_set_embeddings_nextn(self.handle, True, not self._keeps_cache)
        return context

    def states_on_card(self, wanted: bool) -> bool:
        for attempt in (wanted, False):
            kept = llama_cpp.llama_set_embeddings_nextn_dev(self.handle, attempt)
            source: llama_cpp.llama_context_p = self.handle if attempt else None  # type: ignore[assignment]
            self._has_states_on_card = llama_cpp.llama_set_ctx_state_src(self._head.handle, source) and kept
            if self._has_states_on_card:
                break
        return self._has_states_on_card

    def _states(self, count: int) -> Sequence[Source]:
        """Of the pass that was just launched."""
        return range(count) if self._has_states_on_card else [*hidden_states(self, count, self._head.width)]

    def launch(self, chunks: Sequence[Chunk]) -> bool:
        self._fetch_states()  # the pass overwrites them
        return super().launch(chunks)

    def _follow(self, chunks: Sequence[Chunk]) -> None:
        # A head without a cache needs only the states that it may guess from.
        counts = [len(chunk.tokens) if self._keeps_cache else chunk.outputs for chunk in chunks]
        due = []
        for chunk, count in zip(chunks, counts, strict=True):
            start, unread = chunk.start + len(chunk.tokens) - count, self._unread[chunk.sequence]
            if unread.end != start:  # as after a picture
                self._restart(chunk.sequence, start)
            if unread.drafting or len(unread.tokens) + count > _MAX_UNREAD:
                due.append(chunk.sequence)
        self._catch_up(due)
        states, first = self._states(sum(counts)) if any(counts) else (), 0
        for chunk, count in zip(chunks, counts, strict=True):
            unread = self._unread[chunk.sequence]
            unread.tokens += chunk.tokens[len(chunk.tokens) - count :]
            unread.states += states[first : first + count]
            first += count
        # Guesses that will be refused are read too, so that the batch has the same shape in every step.
        self._catch_up(due)

    def _restart(self, sequence: int, position: int) -> None:
        if self._keeps_cache:
            self._head.cut(sequence, 0)
        self._unread[sequence] = _Unread(position, [self._unknown])

    def _catch_up(self, sequences: Sequence[int]) -> None:
        behind = {sequence: unread for sequence in sequences if (unread := self._unread[sequence]).tokens}
        if self._has_states_on_card and all(isinstance(unread.states[1], int) for unread in behind.values()):
            for sequence, unread in behind.items():
                unread.states[0] = self._upload(sequence, unread.states[0])
        else:
            self._fetch_states()
        entries: list[Entry] = []
        for sequence, unread in behind.items():
            pairs = enumerate(zip(unread.tokens, unread.states, strict=False), unread.start)
            entries += [Entry(sequence, at, *pair) for at, pair in pairs] if self._keeps_cache else []
            self._unread[sequence] = _Unread(unread.end, unread.states[-1:], recent=unread.states[1:])
        self._feed(entries)

    def _upload(self, sequence: int, state: Source) -> int:
        """Each sequence has a spare row on the card."""
        if isinstance(state, int):
            return state
        row = self.batch_size + sequence
        llama_cpp.llama_set_embeddings_nextn_rows(self.handle, row, 1, floats_of(state))
        return row

    def _fetch_states(self) -> None:
        """Those on the card that are still needed: the latest of each sequence, and any that are unread."""
        rows = {state for unread in self._unread for state in unread.states if isinstance(state, int)}
        fetched: dict[int, Hidden] = {}
        for first in sorted(rows):
            if first not in fetched:
                count = 1 + max(row - first for row in rows if row - first < _NEAR_ROWS)
                part = np.empty((count, self._head.width), np.float32)
                llama_cpp.llama_get_embeddings_nextn_rows(self.handle, first, count, floats_of(part))
                self.stats.fetched_bytes += part.nbytes
                fetched |= enumerate(part, first)
        for unread in self._unread:
            unread.recent = ()
            if rows:
                unread.states = [fetched[s] if isinstance(s, int) else s for s in unread.states]

    def guess(self, wanted: dict[int, tuple[list[int], int]]) -> dict[int, list[int]]:
        self._fetch_states()
        self._catch_up([*wanted])
        ends = {sequence: self._unread[sequence] for sequence in wanted}
        entries = [Entry(s, ends[s].start, own[-1], ends[s].states[0]) for s, (own, _) in wanted.items()]
        drafts: dict[int, list[int]] = {sequence: [] for sequence in wanted}
        while entries and self._feed(entries, outputs=True):
            asked, entries = entries, []
            rows, states = self._head.collect(), hidden_states(self._head, len(asked), self._head.width)
            for entry, token, state in zip(asked, map(likeliest, rows), states, strict=True):
                drafts[entry.sequence].append(token)
                if len(drafts[entry.sequence]) < wanted[entry.sequence][1]:
                    # A head without a cache makes all of its guesses at one position.
                    entries.append(Entry(entry.sequence, entry.position + self._keeps_cache, token, state))
        for sequence, unread in ends.items():
            unread.drafting = True
            if self._keeps_cache:
                self._head.cut(sequence, unread.start)
        return {sequence: draft for sequence, draft in drafts.items() if draft}

    def cut(self, sequence: int, length: int) -> bool:
        unread = self._unread[sequence]
        if (back := unread.start - length) <= 0:
            del unread.tokens[-back:], unread.states[1 - back :]
        else:
            state = unread.recent[-1 - back] if back < len(unread.recent) else self._unknown
            self._unread[sequence] = _Unread(length, [state])
        return super().cut(sequence, length)

    def share(self, source: int, target: int) -> None:
        super().share(source, target)
        self._unread[target] = _Unread(self._unread[source].start, self._unread[source].states[:])

    def restore(self, sequence: int, state: State) -> bool:
        restored = super().restore(sequence, state)
        self._unread[sequence] = _Unread(self._keeps_cache and self._head.length(sequence), [self._unknown])
        return restored
