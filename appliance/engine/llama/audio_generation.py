"""llama.cpp's audio generation: a language model writes codes, and a decoder turns them into sound."""

import ctypes
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llama_cpp
import numpy as np
from numpy.typing import NDArray

from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.model import Model, Offload
from appliance.engine.llama.projector import mtmd_bindings
from appliance.engine.llama.runtime import first_cause, native_errors, native_path
from appliance.errors import ApplianceError, WorkerFailed

FRAMES_PER_SECOND = 25
_BATCH = 256


@dataclass(frozen=True, kw_only=True)
class SongRequest:
    prompt: str  # with the model's control tokens
    begins_with_score: bool
    frames: int  # at most
    seed: int
    steps: int | None
    guidance: float | None


@dataclass(frozen=True)
class Song:
    samples: NDArray[np.float32]  # a row for each moment, a column for each channel
    rate: int
    was_cut: bool


@dataclass(frozen=True, kw_only=True)
class SongModel:
    path: Path
    decoder: Path
    context: int
    threads: int
    device: Device | None
    gpu_layers: int


def compose(setup: SongModel, request: SongRequest, progress: Callable[[float], None]) -> Song:
    """Loads the model for this one song, which takes far longer to make than to load for."""
    try:
        model = Model(setup.path, Offload({setup.device: setup.gpu_layers} if setup.device else {}))
    except ApplianceError as error:
        raise WorkerFailed(str(error).replace(str(setup.path), setup.path.name)) from error
    mtmd = mtmd_bindings()
    with closing(model), ExitStack() as stack, native_errors() as errors:

        def failure(what: str) -> WorkerFailed:
            cause = first_cause(errors).replace(str(setup.decoder), setup.decoder.name)
            return WorkerFailed(f"{what}: {cause}.")

        def owned(handle: Any, free: Callable[[Any], None], what: str) -> Any:
            if not handle:
                raise failure(what)
            stack.callback(free, handle)
            return handle

        # The second sequence is the prompt without its text, for guidance.
        params = ContextOptions(setup.context, 2, _BATCH, setup.threads).native()
        params.embeddings, params.n_outputs_max = True, _BATCH
        params.pooling_type = llama_cpp.LLAMA_POOLING_TYPE_NONE
        context = owned(
            llama_cpp.llama_init_from_model(model.handle, params),
            llama_cpp.llama_free,
            "Cannot make a context",
        )
        options = mtmd.mtmd_context_params_default()
        options.use_gpu, options.device = bool(setup.device), setup.device and setup.device.handle
        options.n_threads, options.print_timings, options.warmup = setup.threads, False, False
        decoder = owned(
            mtmd.mtmd_init_from_file(native_path(setup.decoder), model.handle, options),
            mtmd.mtmd_free,
            f"Cannot load {setup.decoder.name}",
        )
        pipeline = owned(
            mtmd.mtmd_helper_gen_audio_init(context, decoder),
            mtmd.mtmd_helper_gen_audio_free,
            "The model and its decoder do not fit together",
        )
        try:
            _read_prompt(pipeline, request)
            was_cut = _write_codes(pipeline, context, request, progress)
            samples, rate = _decode(pipeline)
        except _Refused:
            raise failure("The song failed") from None
        return Song(samples, rate, was_cut)


class _Refused(Exception):
    """The cause is in llama.cpp's log."""


def _read_prompt(pipeline: Any, request: SongRequest) -> None:
    mtmd, prompt = mtmd_bindings(), request.prompt.encode(errors="replace")
    given = mtmd.mtmd_helper_gen_audio_inp_default()
    given.prompt, given.prompt_len, given.seed = prompt, len(prompt), request.seed
    given.out_type = mtmd.MTMD_HELPER_GEN_AUDIO_OUTTYPE_PCM
    given.flow_steps = request.steps or 0
    given.cfg_scale = 0 if request.guidance is None else max(request.guidance, 1)  # 0 is the model's own
    if mtmd.mtmd_helper_gen_audio_set_input(pipeline, ctypes.byref(given)):
        raise _Refused
    while left := mtmd.mtmd_helper_gen_audio_step_prompt(pipeline, _BATCH):
        if left < 0:
            raise _Refused


def _write_codes(
    pipeline: Any, context: Any, request: SongRequest, progress: Callable[[float], None]
) -> bool:
    """Returns whether the model would have gone on. These pipelines sample for themselves."""
    step, memory = mtmd_bindings().mtmd_helper_gen_audio_step_gen, llama_cpp.llama_get_memory(context)
    assert memory
    state, ended = ctypes.POINTER(ctypes.c_float)(), ctypes.c_bool()
    frames, in_score = 0, request.begins_with_score
    while frames < request.frames:
        before = llama_cpp.llama_memory_seq_pos_max(memory, 0)
        if step(pipeline, llama_cpp.LLAMA_TOKEN_NULL, None, ctypes.byref(state), ctypes.byref(ended)):
            raise _Refused
        if ended.value or not state:
            return False
        if in_score:  # its end is the one step that adds two tokens, and shows in no other way
            in_score = llama_cpp.llama_memory_seq_pos_max(memory, 0) - before < 2
        elif (frames := frames + 1) % FRAMES_PER_SECOND == 0:
            progress(frames / request.frames)
    return True


def _decode(pipeline: Any) -> tuple[NDArray[np.float32], int]:
    data = ctypes.POINTER(ctypes.c_char)()
    rate, size, moments = ctypes.c_int32(), ctypes.c_size_t(), ctypes.c_int64()
    outputs = map(ctypes.byref, (rate, data, size, moments))
    if mtmd_bindings().mtmd_helper_gen_audio_get_output(pipeline, *outputs) or not moments.value:
        raise _Refused
    return np.frombuffer(ctypes.string_at(data, size.value), np.float32).reshape(
        moments.value, -1
    ), rate.value
