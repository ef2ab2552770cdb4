"""A llama.cpp context: one pool of memory, shared by several sequences."""

import ctypes
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import llama_cpp
import numpy as np

from appliance.engine.job import Logits, Row, whole
from appliance.engine.kv_cache import Checkpoint, Chunk, State, new_state
from appliance.engine.llama.buffers import array_at
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.model import Model
from appliance.engine.llama.projector import MediaSegment
from appliance.engine.llama.runtime import first_cause, native_errors
from appliance.engine.llama.shortlists import Shortlists
from appliance.engine.llama.states import States
from appliance.engine.stats import EngineStats
from appliance.errors import ApplianceError

# Twice the largest top_k that a model's makers recommend, which leaves room for penalties to reorder it.
SHORTLIST = 128
_NO_ROOM = 1
_NO_REUSE = "LLAMA_GRAPH_REUSE_DISABLE"  # read as each context is made


class Context:
    """Implements `KvCache`. Only one thread may use it."""

    def __init__(self, model: Model, options: ContextOptions, stats: EngineStats | None = None) -> None:
        self.stats = stats or EngineStats()
        if model.sliding_window:
            # In finding room for a later micro-batch, llama.cpp drops cells that an earlier one still needs.
            options = replace(options, batch_size=options.largest_ubatch)
        self.size = options.size
        self.sequences = options.sequences
        self.batch_size = options.largest_batch
        self.ubatch_size = options.largest_ubatch
        self.on_card = model.on_card
        self.is_recurrent = model.is_recurrent
        self.needs_checkpoints = model.is_recurrent or model.sliding_window > 0
        self.vocabulary_size = model.vocabulary.size
        self._window = max(model.sliding_window, 1)

        self._pooled = options.pooling > 0
        if not options.reuses_graphs:
            os.environ[_NO_REUSE] = "1"
        with native_errors() as errors:
            handle = llama_cpp.llama_init_from_model(model.handle, self._parameters(options))
        os.environ.pop(_NO_REUSE, None)
        if not handle:
            raise ApplianceError(f"Cannot make a context of {options.size} tokens: {first_cause(errors)}.")
        self.handle = handle
        memory = llama_cpp.llama_get_memory(handle)
        if not (memory or self._pooled):
            llama_cpp.llama_free(handle)
            raise ApplianceError("This model does not generate text; it may be an embedding model.")
        self.rollback: int = llama_cpp.llama_n_rs_seq(handle)
        self._memory: Any = memory  # an encoder has none
        self.states = States(handle, self.stats)
        self._shortlists: Shortlists | None = None
        self._outputs = self._graphs_reused = 0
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

    def shortlist_on_card(self, length: int = SHORTLIST) -> None:
        """From now on, rows come as their largest logits. 0 brings them whole again."""
        if self._shortlists:
            self._shortlists.close()
        self._shortlists = Shortlists(self.handle, length, self.stats) if length else None

    def checkpoint_on_card(self, wanted: bool) -> None:
        """It needs the spare sequence, and no checkpoint may be left from before."""
        self.states.spare_sequence = self.sequences if wanted else None

    def decode(self, chunks: Sequence[Chunk]) -> Sequence[Logits] | None:
        """`launch` and `collect` in one, with whole rows."""
        return [*map(whole, self.collect())] if self.launch(chunks) else None

    def launch(self, chunks: Sequence[Chunk]) -> bool:
        """Start decoding. A card is still at work when this returns.

        False means that the pool has no room, and nothing has changed, unless it was a segment.
        """
        if isinstance(segment := chunks[0].segment, MediaSegment):
            self._outputs = 0
            return self._run(segment.decode, chunks[0].sequence, chunks[0].start, self.batch_size)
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
        self._outputs = 0 if self._pooled else sum(wanted)
        return self._start(llama_cpp.llama_decode, self._batch)

    def _start(self, call: Any, *arguments: Any) -> bool:
        had_room = self._run(call, *arguments)
        reused = llama_cpp.llama_perf_context(self.handle).n_reused
        self.stats.graphs_built += had_room and reused == self._graphs_reused
        self._graphs_reused = reused
        return had_room

    def _run(self, call: Any, *arguments: Any) -> bool:
        started = time.perf_counter()
        status = call(self.handle, *arguments)
        self.stats.waiting_seconds += time.perf_counter() - started
        if status and status != _NO_ROOM:
            raise ApplianceError(f"llama.cpp failed to decode (status {status}); the server log has more.")
        return not status

    def wait(self) -> None:
        self._run(llama_cpp.llama_synchronize)

    def collect(self) -> Sequence[Row]:
        """The rows that the chunks asked for, in order and valid until the next launch."""
        self.wait()  # even without rows, so that a step's duration is its real cost
        if not self._outputs:
            return []
        if not self._shortlists:
            rows = array_at(llama_cpp.llama_get_logits(self.handle), self._outputs, self.vocabulary_size)
            self.stats.fetched_bytes += rows.nbytes
            return [*rows]
        if shortlists := self._shortlists.collect(self._outputs):
            return shortlists
        self.shortlist_on_card(0)
        raise ApplianceError("llama.cpp divides this model's batches, so its logits cannot stay on the card.")

    def take_vector(self, sequence: int, size: int) -> Logits:
        """Of a sequence whose last tokens were just decoded. The sequence is then empty."""
        vector = np.ctypeslib.as_array(
            llama_cpp.llama_get_embeddings_seq(self.handle, sequence), [size]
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

    def checkpoint(self, sequence: int) -> Checkpoint:
        return self.states.checkpoint(sequence)

    def rewind(self, sequence: int, checkpoint: Checkpoint) -> bool:
        return self.states.rewind(sequence, checkpoint)

    def on_host(self, checkpoint: Checkpoint) -> State:
        return self.states.on_host(checkpoint)

    def save(self, sequence: int, max_bytes: int) -> State | None:
        size = self.states.size(sequence)
        return self.states.read(sequence, new_state(size)) if size <= max_bytes else None

    def restore(self, sequence: int, state: State) -> bool:
        return self.states.write(sequence, state)

    def close(self) -> None:
        if self._shortlists:
            self._shortlists.close()
        llama_cpp.llama_free(self.handle)
