"""llama.cpp's mtmd, which turns pictures and sound into a model's input."""

import ctypes
import functools
import hashlib
import os
import threading
import weakref
from pathlib import Path
from types import ModuleType
from typing import Any

import llama_cpp
import numpy as np
from numpy.typing import NDArray

from appliance.engine.llama import FOLDER
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.model import Model
from appliance.engine.llama.runtime import first_cause, native_errors, native_path, on_log
from appliance.errors import ApplianceError, InvalidRequest, Unavailable
from appliance.models.gguf_header import read_header
from appliance.system.lanes import Threads

# Rows of RGB pixels, or mono samples at the projector's rate.
Signal = NDArray[np.uint8] | NDArray[np.float32]

PROJECTING = Threads("projector")  # a projector does one thing at a time, with all the cores or the GPU

_TEXT_CHUNK = 0
# With these, a picture's tokens all attend to each other, and their number follows its size.
_SCALED_TO_FIT = {"gemma4v", "gemma4uv", "sensenova_u1", "deepseek4v"}


@functools.cache
def mtmd_bindings() -> ModuleType:
    os.environ.setdefault("MTMD_CPP_LIB", str(FOLDER))
    from llama_cpp import mtmd_cpp

    mtmd_cpp.mtmd_helper_log_set(on_log, ctypes.c_void_p())
    return mtmd_cpp


class MediaSegment:
    """Implements `Segment`."""

    def __init__(self, projector: "Projector", chunk: Any, identity: bytes) -> None:
        self._projector = projector
        self._own(mtmd_bindings().mtmd_input_chunk_copy(chunk))
        self._embeddings: NDArray[np.float32] | None = None
        cells = mtmd_bindings().mtmd_input_chunk_get_n_tokens(chunk)
        positions = mtmd_bindings().mtmd_input_chunk_get_n_pos(chunk)
        noise = np.frombuffer(hashlib.shake_256(identity).digest(4 * cells), "<u4") >> 2
        self.tokens: list[int] = (-2 * noise.astype(np.int64) - 2 + (np.arange(cells) < positions)).tolist()
        self.size = 4 * cells * projector.width

    def _own(self, chunk: Any) -> None:
        self._chunk = chunk
        self._free = weakref.finalize(self, mtmd_bindings().mtmd_input_chunk_free, chunk)

    @property
    def is_encoded(self) -> bool:
        return self._embeddings is not None

    def encode(self) -> bool:
        if self._embeddings is not None:
            return False
        with self._projector.lock, native_errors() as errors:
            if self._embeddings is not None:
                return False
            handle = self._projector.handle()
            if mtmd_bindings().mtmd_encode_chunk(handle, self._chunk):
                raise ApplianceError(f"The projector failed: {first_cause(errors)}.")
            embeddings = np.ctypeslib.as_array(
                mtmd_bindings().mtmd_get_output_embd(handle), [self.size // 4]
            ).copy()
            free_pixels = self._free
            self._own(mtmd_bindings().mtmd_input_chunk_get_placeholder(self._chunk))
            free_pixels()
            self._embeddings = embeddings
        return True

    def decode(self, context: Any, sequence: int, position: int, batch_size: int) -> int:
        """Returns llama_decode's status."""
        assert self._embeddings is not None
        values = self._embeddings.ctypes.data_as(ctypes.POINTER(ctypes.c_float))
        place = position, sequence, batch_size, ctypes.pointer(ctypes.c_int32())
        no_callback = mtmd_bindings().mtmd_helper_post_decode_callback(), None
        return mtmd_bindings().mtmd_helper_decode_image_chunk(
            self._projector.handle(), context, self._chunk, values, *place, *no_callback
        )


class Projector:
    """Safe from any thread."""

    def __init__(
        self, path: Path, model: Model, device: Device | None, threads: int, ubatch_size: int
    ) -> None:
        self._ubatch_size = ubatch_size
        metadata = read_header(path).metadata
        with native_errors() as errors:
            params = mtmd_bindings().mtmd_context_params_default()
            params.use_gpu, params.device = device is not None, device and device.handle
            params.n_threads, params.print_timings, params.warmup = threads, False, False
            if (
                metadata.get("clip.vision.projector_type", metadata.get("clip.projector_type"))
                in _SCALED_TO_FIT
            ):
                params.image_max_tokens = ubatch_size
            self._handle = mtmd_bindings().mtmd_init_from_file(native_path(path), model.handle, params)
        if not self._handle:
            raise ApplianceError(f"Cannot load the projector {path}: {first_cause(errors)}.")
        self.lock = threading.Lock()
        self.width = llama_cpp.llama_model_n_embd_inp(model.handle)
        self.sample_rate: int = mtmd_bindings().mtmd_get_audio_sample_rate(self._handle)

    def handle(self) -> Any:
        if not self._handle:
            raise Unavailable("The model was unloaded.", retry_after=1)
        return self._handle

    def read(self, signal: Signal) -> list[list[int] | MediaSegment]:
        """What stands for it in a prompt: its segments, and the model's own tokens around them."""
        mtmd, signal = mtmd_bindings(), np.ascontiguousarray(signal)  # type: ignore[assignment]
        identity = hashlib.sha256(signal.data).digest() + repr(signal.shape).encode()
        if signal.ndim == 3:
            pixels = signal.ctypes.data_as(ctypes.POINTER(ctypes.c_uint8))
            bitmap = mtmd.mtmd_bitmap_init(signal.shape[1], signal.shape[0], pixels)
        else:
            samples = signal.ctypes.data_as(ctypes.POINTER(ctypes.c_float))
            bitmap = mtmd.mtmd_bitmap_init_from_audio(len(signal), samples)
        chunks, marker = mtmd.mtmd_input_chunks_init(), mtmd.mtmd_default_marker()
        try:
            text = mtmd.mtmd_input_text(marker, len(marker), False, True)
            bitmaps = (ctypes.c_void_p * 1)(bitmap)
            with self.lock, native_errors() as errors:
                if mtmd.mtmd_tokenize(self.handle(), chunks, ctypes.byref(text), bitmaps, 1):
                    raise InvalidRequest(f"The model's projector refused it: {first_cause(errors)}.")
            return [
                self._part(mtmd.mtmd_input_chunks_get(chunks, index), identity + b"%d" % index)
                for index in range(mtmd.mtmd_input_chunks_size(chunks))
            ]
        finally:
            mtmd.mtmd_input_chunks_free(chunks)
            mtmd.mtmd_bitmap_free(bitmap)

    def _part(self, chunk: Any, identity: bytes) -> list[int] | MediaSegment:
        if mtmd_bindings().mtmd_input_chunk_get_type(chunk) != _TEXT_CHUNK:
            tokens = mtmd_bindings().mtmd_input_chunk_get_n_tokens(chunk)
            if tokens > self._ubatch_size and mtmd_bindings().mtmd_decode_use_non_causal(
                self.handle(), chunk
            ):
                raise InvalidRequest(
                    f"This model must see a picture's {tokens} tokens at once, but its `batch_size` or "
                    f"`ubatch_size` in models.toml is {self._ubatch_size}."
                )
            return MediaSegment(self, chunk, identity)
        count = ctypes.c_size_t()
        return mtmd_bindings().mtmd_input_chunk_get_tokens_text(chunk, ctypes.byref(count))[: count.value]

    def close(self) -> None:
        with self.lock:
            handle, self._handle = self._handle, None
            mtmd_bindings().mtmd_free(handle)
