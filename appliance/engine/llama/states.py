"""Copies a context's sequences out and back in."""

import weakref
from dataclasses import dataclass
from typing import cast

import llama_cpp

from appliance.engine.kv_cache import Checkpoint, State, new_state
from appliance.engine.llama.buffers import bytes_of
from appliance.engine.stats import EngineStats
from appliance.errors import ApplianceError

_WHOLE = 0
_PARTIAL = llama_cpp.LLAMA_STATE_SEQ_FLAGS_PARTIAL_ONLY
_PARTIAL_ON_CARD = _PARTIAL | llama_cpp.LLAMA_STATE_SEQ_FLAGS_ON_DEVICE
_FAILED = "llama.cpp failed to copy a state; the server log has more."


@dataclass(eq=False)
class _OnCard:
    """A checkpoint that stays on the card until its bytes or its place are wanted."""

    size: int
    state: State  # while on the card, only what says where
    flags: int = _PARTIAL_ON_CARD

    def __len__(self) -> int:
        return self.size


class States:
    def __init__(self, context: llama_cpp.llama_context_p, stats: EngineStats) -> None:
        self._context, self._stats = context, stats
        # With an empty sequence to leave through, checkpoints are made on the card.
        self.spare_sequence: int | None = None
        # llama.cpp has one place there for each sequence. Nobody fetches a checkpoint that was dropped.
        self._on_card: weakref.WeakValueDictionary[int, _OnCard] = weakref.WeakValueDictionary()

    def size(self, sequence: int, flags: int = _WHOLE) -> int:
        return llama_cpp.llama_state_seq_get_size_ext(self._context, sequence, flags)

    def read(self, sequence: int, state: State, flags: int = _WHOLE) -> State:
        if not llama_cpp.llama_state_seq_get_data_ext(self._context, *bytes_of(state), sequence, flags):
            raise ApplianceError(_FAILED)
        return state

    def write(self, sequence: int, state: State, flags: int = _WHOLE) -> bool:
        return llama_cpp.llama_state_seq_set_data_ext(self._context, *bytes_of(state), sequence, flags) > 0

    def _copy(self, sequence: int, flags: int) -> State:
        state = self.read(sequence, new_state(self.size(sequence, flags)), flags)
        self._stats.fetched_bytes += len(state)
        return state

    def checkpoint(self, sequence: int) -> Checkpoint:
        if self.spare_sequence is None:
            return self._copy(sequence, _PARTIAL)
        if earlier := self._on_card.get(sequence):
            self.on_host(earlier)
        made = _OnCard(self.size(sequence, _PARTIAL), self._copy(sequence, _PARTIAL_ON_CARD))
        self._on_card[sequence] = made
        return made

    def rewind(self, sequence: int, checkpoint: Checkpoint) -> bool:
        if isinstance(checkpoint, _OnCard):
            return self.write(sequence, checkpoint.state, checkpoint.flags)
        return self.write(sequence, self.on_host(checkpoint), _PARTIAL)

    def on_host(self, checkpoint: Checkpoint) -> State:
        if not isinstance(checkpoint, _OnCard):
            return cast(State, checkpoint)
        if checkpoint.flags == _PARTIAL_ON_CARD:
            spare = self.spare_sequence
            if spare is None or not self.rewind(spare, checkpoint):
                raise ApplianceError(_FAILED)
            checkpoint.state, checkpoint.flags = self._copy(spare, _PARTIAL), _PARTIAL
            llama_cpp.llama_memory_seq_rm(llama_cpp.llama_get_memory(self._context), spare, 0, -1)
        return checkpoint.state
