"""A llama.cpp context: one pool of memory, shared by several sequences."""

import ctypes
from collections.abc import Sequence
from typing import Any

import llama_cpp
import numpy as np
from numpy.typing import NDArray

from appliance.engine.job import Logits
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.model import Model
from appliance.engine.llama.projector import MediaSegment
from appliance.engine.llama.runtime import first_cause, native_errors
from appliance.engine.memory import Chunk, State, new_state
from appliance.errors import ApplianceError

_NO_ROOM = 1
_WHOLE = 0
_PARTIAL = llama_cpp.LLAMA_STATE_SEQ_FLAGS_PARTIAL_ONLY


def floats_at(pointer: Any, rows: int, width: int) -> NDArray[np.float32]:
    """llama.cpp's own buffer, not a copy."""
    address = ctypes.cast(pointer, ctypes.c_void_p).value or 0
    floats: Any = (ctypes.c_float * (rows * width)).from_address(address)
    return np.frombuffer(floats, np.float32).reshape(rows, width)


def _bytes_of(state: State) -> tuple[Any, int]:
    return ctypes.pointer(ctypes.c_uint8.from_buffer(state)), len(state)


class Context:
    """Implements `Memory`. Only one thread may use it."""

    def __init__(self, model: Model, options: ContextOptions) -> None:
        self.size = options.size
        self.sequences = options.sequences
        self.batch_size = options.largest_batch
        self.is_recurrent = model.is_recurrent
        self.needs_checkpoints = model.is_recurrent or model.sliding_window > 0
        self._model = model
        self._window = max(model.sliding_window, 1)

        self._pooled = options.pooling > 0
        with native_errors() as errors:
            handle = llama_cpp.llama_init_from_model(model.handle, self._parameters(options))
        if not handle:
            raise ApplianceError(f"Cannot make a context of {options.size} tokens: {first_cause(errors)}.")
        self._handle = handle
        memory = llama_cpp.llama_get_memory(handle)
        if not (memory or self._pooled):
            llama_cpp.llama_free(handle)
            raise ApplianceError("This model does not generate text; it may be an embedding model.")
        self.rollback: int = llama_cpp.llama_n_rs_seq(handle)
        self._memory: Any = memory  # an encoder has none
        self._allocate_batch()
        if count := len(model.adapters):
            adapters, scales = zip(*model.adapters, strict=True)
            handles = (llama_cpp.llama_adapter_lora_p_ctypes * count)(*adapters)
            llama_cpp.llama_set_adapters_lora(handle, handles, count, (ctypes.c_float * count)(*scales))

    def _parameters(self, options: ContextOptions) -> llama_cpp.llama_context_params:
        return options.native()

    def _allocate_batch(self) -> None:
        # Filled through numpy views: a ctypes call per token would cost more than a GPU's step.
        size = self.batch_size
        self._tokens, self._positions, self._owners = np.zeros((3, size), np.int32)
        self._owner_counts = np.ones(size, np.int32)
        self._owner_pointers = (self._owners.ctypes.data + 4 * np.arange(size)).astype(np.uintp)
        self._wanted = np.zeros(size, np.int8)
        integers = ctypes.POINTER(ctypes.c_int32)
        self._batch = llama_cpp.llama_batch(
            token=self._tokens.ctypes.data_as(integers),
            pos=self._positions.ctypes.data_as(integers),
            n_seq_id=self._owner_counts.ctypes.data_as(integers),
            seq_id=self._owner_pointers.ctypes.data_as(ctypes.POINTER(integers)),
            logits=self._wanted.ctypes.data_as(ctypes.POINTER(ctypes.c_int8)),
        )

    def decode(self, chunks: Sequence[Chunk]) -> Sequence[Logits] | None:
        """The logits that the chunks ask for, in order and valid until the next call.

        None means that the pool has no room, and nothing has changed, unless it was a segment.
        """
        if isinstance(segment := chunks[0].segment, MediaSegment):
            status = segment.decode(self._handle, chunks[0].sequence, chunks[0].start, self.batch_size)
            return self._outputs(status, 0)
        tokens: list[int] = []
        positions: list[int] = []
        owners: list[int] = []
        wanted: list[bool] = []
        for chunk in chunks:
            count = len(chunk.tokens)
            tokens += chunk.tokens
            positions += range(chunk.start, chunk.start + count)
            owners += [chunk.sequence] * count
            wanted += [False] * (count - chunk.outputs) + [True] * chunk.outputs
        count = self._batch.n_tokens = len(tokens)
        self._tokens[:count] = tokens
        self._positions[:count] = positions
        self._owners[:count] = owners
        self._wanted[:count] = wanted
        return self._outputs(
            llama_cpp.llama_decode(self._handle, self._batch), 0 if self._pooled else sum(wanted)
        )

    def _outputs(self, status: int, outputs: int) -> Sequence[Logits] | None:
        if status == _NO_ROOM:
            return None
        if status:
            raise ApplianceError(f"llama.cpp failed to decode (status {status}); the server log has more.")
        if not outputs:
            llama_cpp.llama_synchronize(self._handle)  # so that a step's duration is its real cost
            return []
        return [*floats_at(llama_cpp.llama_get_logits(self._handle), outputs, self._model.vocabulary.size)]

    def take_vector(self, sequence: int, size: int) -> Logits:
        """Of a sequence whose last tokens were just decoded. The sequence is then empty."""
        vector = np.ctypeslib.as_array(
            llama_cpp.llama_get_embeddings_seq(self._handle, sequence), [size]
        ).copy()
        if self._memory:
            self.cut(sequence, 0)
        return vector

    def length(self, sequence: int) -> int:
        return llama_cpp.llama_memory_seq_pos_max(self._memory, sequence) + 1

    def earliest_cut(self, sequence: int) -> int:
        oldest = llama_cpp.llama_memory_seq_pos_min(self._memory, sequence)
        return oldest + self._window if oldest > 0 else 0

    def cut(self, sequence: int, length: int) -> bool:
        return llama_cpp.llama_memory_seq_rm(self._memory, sequence, length, -1)

    def reset(self) -> None:
        """Empty every sequence, and raise if not even one token can be decoded."""
        llama_cpp.llama_memory_clear(self._memory, True)
        if self.decode([Chunk(0, 0, [0], 1)]) is None or not self.cut(0, 0):
            raise ApplianceError("The context has no room, although it is empty.")

    def share(self, source: int, target: int) -> None:
        llama_cpp.llama_memory_seq_cp(self._memory, source, target, -1, -1)

    def state_size(self, sequence: int, flags: int = _WHOLE) -> int:
        return llama_cpp.llama_state_seq_get_size_ext(self._handle, sequence, flags)

    def read_state(self, sequence: int, state: State, flags: int = _WHOLE) -> State:
        if llama_cpp.llama_state_seq_get_data_ext(self._handle, *_bytes_of(state), sequence, flags) == 0:
            raise ApplianceError("llama.cpp failed to copy a state; the server log has more.")
        return state

    def _write(self, sequence: int, state: State, flags: int) -> bool:
        return llama_cpp.llama_state_seq_set_data_ext(self._handle, *_bytes_of(state), sequence, flags) > 0

    def checkpoint(self, sequence: int) -> State:
        return self.read_state(sequence, new_state(self.state_size(sequence, _PARTIAL)), _PARTIAL)

    def rewind(self, sequence: int, state: State) -> bool:
        return self._write(sequence, state, _PARTIAL)

    def save(self, sequence: int, most_bytes: int) -> State | None:
        size = self.state_size(sequence)
        return self.read_state(sequence, new_state(size)) if size <= most_bytes else None

    def restore(self, sequence: int, state: State) -> bool:
        return self._write(sequence, state, _WHOLE)

    def close(self) -> None:
        llama_cpp.llama_free(self._handle)
