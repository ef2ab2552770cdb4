"""A context that keeps a head's in step with every sequence.

The head's cache is a best effort. What it lacks makes its guesses worse, and never changes a reply.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

from appliance.engine.job import Row
from appliance.engine.kv_cache import Chunk, State, new_state
from appliance.engine.llama.context import SHORTLIST, Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.heads.head import Entry, HeadContext
from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError

_SIZE_BYTES = 8


class HeadedContext(Context, ABC):
    """Also implements `Drafter`."""

    longest_draft = 7
    _keeps_cache = True  # Gemma's heads attend to the model's own

    def __init__(self, model: Model, head: Model, options: ContextOptions) -> None:
        super().__init__(model, options)
        self._has_states_on_card = False
        self._launched: Sequence[Chunk] = ()
        try:
            self._head = self._open(model, head, options)
        except ApplianceError:
            super().close()
            raise

    @abstractmethod
    def _open(self, model: Model, head: Model, options: ContextOptions) -> HeadContext:
        """It also tells the model which states to give."""

    @abstractmethod
    def _follow(self, chunks: Sequence[Chunk]) -> None:
        """Take the states of the pass that was just launched."""

    @abstractmethod
    def guess(self, wanted: dict[int, tuple[list[int], int]]) -> dict[int, list[int]]:
        """For each sequence, given its tokens, of which the last is not yet decoded, and how many more."""

    def states_on_card(self, wanted: bool) -> bool:
        """Whether the head now reads the model's states where they are. The context must be empty."""
        return False

    def shortlist_on_card(self, length: int = SHORTLIST) -> None:
        super().shortlist_on_card(length)
        self._head.shortlist_on_card(min(length, 1))

    def launch(self, chunks: Sequence[Chunk]) -> bool:
        self._launched = () if chunks[0].segment else chunks
        return super().launch(chunks)

    def collect(self) -> Sequence[Row]:
        # First, so that the head's batch is made while the model runs, and runs while the host samples.
        if self._launched:
            self._follow(self._launched)
        return super().collect()

    def _feed(self, entries: Sequence[Entry], *, outputs: bool = False) -> bool:
        """Without room, the head forgets everything."""
        size = self._head.batch_size
        batches = (entries[start : start + size] for start in range(0, len(entries), size))
        if not (had_room := all(self._head.feed(batch, outputs=outputs) for batch in batches)):
            self._forget()
        return had_room

    def _forget(self) -> None:
        for sequence in range(self.sequences):
            self._head.cut(sequence, 0)

    def _catch_up(self, sequences: Sequence[int]) -> None:
        """Have the head read whatever it has put off."""

    def cut(self, sequence: int, length: int) -> bool:
        if self._keeps_cache and not self._head.cut(sequence, length):
            self._head.cut(sequence, 0)
        return super().cut(sequence, length)

    def share(self, source: int, target: int) -> None:
        super().share(source, target)
        self._catch_up([source])
        if self._keeps_cache:
            self._head.share(source, target)

    def reset(self) -> None:
        for sequence in range(self.sequences):
            self.cut(sequence, 0)
        super().reset()

    def save(self, sequence: int, max_bytes: int) -> State | None:
        """The model's state, the head's, and the size of the first."""
        if not self._keeps_cache:
            return super().save(sequence, max_bytes)
        self._catch_up([sequence])
        own, end = itertools.accumulate([self.states.size(sequence), self._head.states.size(sequence)])
        if end + _SIZE_BYTES > max_bytes:
            return None
        state = new_state(end + _SIZE_BYTES)
        self.states.read(sequence, state[:own])
        self._head.states.read(sequence, state[own:end])
        state[end:] = own.to_bytes(_SIZE_BYTES)
        return state

    def restore(self, sequence: int, state: State) -> bool:
        if not self._keeps_cache:
            return super().restore(sequence, state)
        own = int.from_bytes(state[-_SIZE_BYTES:])
        if restored := super().restore(sequence, state[:own]):
            self._head.restore(sequence, state[own:-_SIZE_BYTES])
        return restored

    def close(self) -> None:
        self._head.close()
        super().close()
