"""Finds the largest logits on the card, so that a kilobyte of each row crosses the link and not a megabyte.

llama.cpp lets a sampler add nodes to its graph. Its own samplers add theirs row by row, and lose the rest of
the row. This one adds one top-k for all rows, and can still fetch any of them.
"""

import ctypes
from functools import partial
from typing import Any

import llama_cpp
import numpy as np

from appliance.engine.job import Logits, Shortlist
from appliance.engine.llama.buffers import array_at
from appliance.engine.llama.drivers.backends import ggml
from appliance.engine.stats import EngineStats

_POINTER, _SIZE, _LONG = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int64
_NAME = ctypes.create_string_buffer(b"shortlist")


class _Tensor(ctypes.Structure):
    """How ggml_tensor begins."""

    _fields_ = (
        ("type", ctypes.c_int),
        ("buffer", _POINTER),
        ("sizes", _LONG * 4),
        ("strides", _SIZE * 4),
        ("operation", ctypes.c_int32 * 18),  # with its parameters and flags
        ("sources", _POINTER * 10),
        ("view_of", _POINTER),
        ("view_offset", _SIZE),
    )


_Name = ctypes.CFUNCTYPE(_POINTER, _POINTER)
_Start = ctypes.CFUNCTYPE(ctypes.c_bool, _POINTER, _POINTER, ctypes.c_uint32)
_Build = ctypes.CFUNCTYPE(None, _POINTER, _POINTER, _POINTER, _POINTER)
_Reset = ctypes.CFUNCTYPE(None, _POINTER)


class _Interface(ctypes.Structure):
    """llama_sampler_i, which the bindings leave opaque."""

    _fields_ = (
        ("name", _Name),
        ("on_the_host", _POINTER * 5),
        ("backend_init", _Start),
        ("backend_accept", _POINTER),
        ("backend_apply", _Build),
        ("backend_set_input", _POINTER),
        ("backend_reset", _Reset),
        ("copy_state", _POINTER),
    )


class Shortlists:
    """Of one context, for as long as it is not closed."""

    def __init__(self, context: llama_cpp.llama_context_p, length: int, stats: EngineStats) -> None:
        self._context, self._longest, self._stats = context, length, stats
        self._reset()
        self._interface = _Interface(
            name=_Name(lambda _: ctypes.addressof(_NAME)),
            backend_init=_Start(lambda *_: True),
            backend_apply=_Build(self._add_nodes),
            backend_reset=_Reset(self._reset),
        )
        interface = ctypes.cast(ctypes.pointer(self._interface), ctypes.POINTER(llama_cpp.llama_sampler_i))
        self._chains: list[Any] = []
        # A sequence without a sampler would have every row brought to the host.
        for sequence in range(llama_cpp.llama_n_seq_max(context)):
            chain = llama_cpp.llama_sampler_chain_init(llama_cpp.llama_sampler_chain_params(True))
            llama_cpp.llama_sampler_chain_add(chain, llama_cpp.llama_sampler_init(interface, None))
            llama_cpp.llama_set_sampler(context, sequence, chain)
            self._chains.append(chain)

    def _reset(self, _sampler: int = 0) -> None:
        """A new graph follows. The latest is always the one that runs."""
        self._logits = self._rows = 0

    def _add_nodes(self, _sampler: int, arena: int, _graph: int, address: int) -> None:
        """Called for every row that a graph might have. The first row's results stand for all."""
        data = llama_cpp.llama_sampler_data.from_address(address)
        row = _Tensor.from_address(data.logits)
        if row.view_offset:
            data.logits = None
            return
        if not self._logits:
            # A row is a view of a padded copy of the logits, except when llama.cpp only counts the nodes.
            self._logits = _Tensor.from_address(row.view_of).sources[0] if row.view_of else data.logits
            self._vocabulary, self._rows = _Tensor.from_address(self._logits).sizes[:2]
            self._length = min(self._longest, self._vocabulary // max(self._rows, 1))  # all must fit in a row
            top_k = ggml("ggml_top_k", _POINTER, _POINTER, _POINTER, ctypes.c_int)
            reshape = ggml("ggml_reshape_3d", _POINTER, _POINTER, _POINTER, _LONG, _LONG, _LONG)
            gather = ggml("ggml_get_rows", _POINTER, _POINTER, _POINTER, _POINTER)
            tokens = top_k(arena, self._logits, self._length)
            column = reshape(arena, self._logits, 1, self._vocabulary, self._rows)
            self._results = tokens, gather(arena, column, tokens)
        data.candidates, data.logits = self._results

    def collect(self, count: int) -> list[Shortlist] | None:
        """Waits for the card. None if llama.cpp divided the batch, and so has overwritten some rows."""
        if count != self._rows:
            return None
        context, first = self._context, -count
        tokens = llama_cpp.llama_get_sampled_candidates_ith(context, first)
        logits = llama_cpp.llama_get_sampled_logits_ith(context, first)
        self._stats.fetched_bytes += 8 * count * self._length
        rows = zip(
            array_at(tokens, count, self._length, np.int32),
            array_at(logits, count, self._length),
            strict=True,
        )
        return [Shortlist(*row, partial(self._fetch, index)) for index, row in enumerate(rows)]

    def _fetch(self, index: int) -> Logits:
        row = np.empty(self._vocabulary, np.float32)
        get = ggml("ggml_backend_tensor_get", None, _POINTER, _POINTER, _SIZE, _SIZE)
        get(self._logits, row.ctypes.data, index * row.nbytes, row.nbytes)
        self._stats.fetched_bytes += row.nbytes
        return row

    def close(self) -> None:
        for sequence, chain in enumerate(self._chains):
            llama_cpp.llama_set_sampler(self._context, sequence, None)
            llama_cpp.llama_sampler_free(chain)
