"""Makes songs with the embedded engine, in a child process."""

import wave
from pathlib import Path
from typing import TYPE_CHECKING, cast, get_args

import numpy as np

from appliance.errors import InvalidRequest, Unavailable, WorkerFailed
from appliance.media.generation.backend import Made, MediaParams
from appliance.media.generation.song_prompts import Planning, minimax_prompt, yue2_prompt
from appliance.media.process_pool import ProcessPool, Progress, report
from appliance.models.entry import ModelEntry
from appliance.models.gguf_header import GgufHeader, read_header
from appliance.system.cores import default_threads

if TYPE_CHECKING:
    from appliance.engine.llama.audio_generation import Song, SongModel

MAX_SECONDS = 360  # of either model
MAX_TEXT_BYTES = 12_000
_YUE2, _MINIMAX = "yue2_gen", "minimax_music3_gen"
_USED = frozenset({"seed", "steps", "guidance", "seconds", "lyrics", "bpm", "keyscale", "timesig"})
_WORKING_BYTES = 1 << 30
_WRITING = 0.7  # of the progress; decoding reports none


class Songs:
    def __init__(self, process_pool: ProcessPool, cpu_kernels: str) -> None:
        self._cpu_kernels = cpu_kernels
        self._process_pool = process_pool

    async def make(self, entry: ModelEntry, params: MediaParams, folder: Path, progress: Progress) -> Made:
        if params.task != "music":
            raise InvalidRequest(f"{entry.id} only makes music.")
        if len((params.prompt + params.lyrics).encode(errors="replace")) > MAX_TEXT_BYTES:
            raise InvalidRequest(f"The prompt and the lyrics may have {MAX_TEXT_BYTES} bytes together.")
        return await self._process_pool.run(
            _make, entry, params, folder, self._cpu_kernels, progress=progress
        )


def _family(entry: ModelEntry) -> str:
    if "decoder" not in entry.parts:
        raise Unavailable(f"The model {entry.id} needs its mmproj file as parts.decoder.")
    family = read_header(entry.parts["decoder"]).metadata.get("clip.gen.audio.projector_type")
    if family not in (_YUE2, _MINIMAX):
        raise Unavailable(f"The decoder of {entry.id} is neither YuE2's nor MiniMax Music 3's.")
    return str(family)


def _planning(entry: ModelEntry) -> Planning:
    options = {"planning": "full"} | entry.config.options
    if len(options) > 1 or options["planning"] not in get_args(Planning):
        raise Unavailable(f"The only option of {entry.id} is planning: {', '.join(get_args(Planning))}.")
    return cast(Planning, options["planning"])


def _cache_bytes(header: GgufHeader, context: int) -> int:
    sizes = (header.hyperparameter(name, 0) for name in ("block_count", "attention.head_count_kv"))
    return int(4 * context * header.hyperparameter("attention.key_length", 128) * np.prod([*sizes]))


def layers_that_fit(entry: ModelEntry, context: int, free: int) -> int | None:
    """Beside the decoder, which gains most from a GPU. None if even that does not fit."""
    header, decoder = entry.header(), entry.parts["decoder"].stat().st_size
    if (room := free - decoder - _WORKING_BYTES) < 0:
        return None
    layers: int = header.hyperparameter("block_count", 0) + 1
    return min(layers * room // (entry.size - decoder + _cache_bytes(header, context)), layers)


def _placed(entry: ModelEntry, context: int) -> "SongModel":
    from appliance.engine.llama.audio_generation import SongModel
    from appliance.engine.llama.gpu.devices import devices_named, gpus

    config = entry.config
    cards = devices_named(config.devices) if config.devices is not None else gpus()
    device = next((card for card in cards if card.kind != "cpu" and config.gpu_layers != 0), None)
    layers = device and (config.gpu_layers or layers_that_fit(entry, context, device.memory()[0]))
    return SongModel(
        path=entry.path,
        decoder=entry.parts["decoder"],
        context=context,
        threads=config.threads or default_threads(),
        device=None if layers is None else device,
        gpu_layers=layers if isinstance(layers, int) else 0,
    )


def _write(song: "Song", target: Path) -> None:
    if not np.isfinite(song.samples).all():
        raise WorkerFailed("The model's sound is not made of numbers. Its files may be damaged.")
    samples = song.samples.clip(-1, 1)
    if song.was_cut:
        fade = min(song.rate, len(samples) // 4)
        samples[len(samples) - fade :] *= np.linspace(1, 0, fade)[:, None]
    with wave.open(str(target), "wb") as file:
        file.setparams((samples.shape[1], 2, song.rate, len(samples), "NONE", ""))
        file.writeframes((samples * 32767).astype("<i2").tobytes())


def _make(entry: ModelEntry, params: MediaParams, folder: Path, cpu_kernels: str) -> Made:
    from appliance.engine.llama.audio_generation import FRAMES_PER_SECOND, SongRequest, compose
    from appliance.engine.llama.runtime import use_kernels

    planning, is_yue2 = _planning(entry), _family(entry) == _YUE2
    frames = max(round(min(params.seconds, MAX_SECONDS) * FRAMES_PER_SECOND), 1)
    prompt = yue2_prompt(params, planning) if is_yue2 else minimax_prompt(params)
    # YuE2 insists on its whole context. The other needs two sequences, and a token has at least a byte.
    context = is_yue2 and entry.header().trained_context
    context = context or 2 * (len(prompt.encode(errors="replace")) + frames + 8)
    request = SongRequest(
        prompt=prompt,
        begins_with_score=is_yue2 and planning != "off",
        frames=frames,
        seed=params.seed,
        steps=params.steps,
        guidance=params.guidance,
    )
    use_kernels(cpu_kernels)
    song = compose(_placed(entry, context), request, lambda done: report(done * _WRITING))
    _write(song, target := folder / "song.wav")
    report(1)
    seconds, notes = len(song.samples) / song.rate, []
    if seconds < params.seconds - 1:
        notes.append(f"The song ended after {seconds:.0f} of the {params.seconds:.0f} seconds.")
    elif song.was_cut and params.lyrics:
        notes.append(f"The song fades out at {seconds:.0f} seconds. A longer duration lets it finish.")
    return Made(target, _USED, tuple(notes))
