"""Loads stable-diffusion.cpp and a model in the child, and follows the library's log."""

import functools
import importlib.util
import logging
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from appliance.engine.llama import FOLDER as ENGINE_FOLDER
from appliance.errors import Unavailable, WorkerFailed
from appliance.media.generation.diffusion_settings import Setup
from appliance.media.process_pool import report
from appliance.system.libraries import best_backend, open_library, preload, preload_cuda, register_backend

log = logging.getLogger(__name__)

_INFO, _WARNING, _ERROR = 1, 2, 3
_LOADED, _HALFWAY, _SAMPLED = 0.1, 0.5, 0.9


class Listener:
    """The library gives causes and stages only in its log, and counts every stage from 0."""

    def begin(self, setup: Setup) -> None:
        self.lines: list[str] = []
        self.problems: list[str] = []
        self._two_passes = "high_noise_diffusion_model_path" in setup.loading
        self._stage = (0.0, _LOADED)
        self._done = 0.0

    def hear(self, level: int, text: bytes, _: object) -> None:
        if level < _INFO:
            return
        line = " ".join(text.decode(errors="replace").split(" - ", 1)[-1].split())
        # ggml refuses a file with five dimensions, as Wan's are. The library then reads it by itself.
        if line.startswith("gguf_init_from_"):
            return
        self.lines.append(line)
        if level >= _WARNING:
            log.warning("%s", line)
        # It carries on without a part that it cannot read.
        if level == _ERROR or (level == _WARNING and re.match("loading .* failed$|unknown format", line)):
            self.problems.append(line)
        if line.startswith("sampling using"):  # what it counts next are the tiles of the pictures given
            self._stage = (_LOADED, _LOADED)
        elif re.match(r"generating image:|generate_video \d", line):
            self._stage = (_LOADED, _HALFWAY if self._two_passes else _SAMPLED)
        elif line.startswith("sampling(high noise) completed"):
            self._stage = (_HALFWAY, _SAMPLED)
        elif line.startswith("sampling completed"):
            self._stage = (_SAMPLED, 0.99)

    def count(self, step: int, steps: int, *_: object) -> None:
        start, end = self._stage
        if (done := start + (end - start) * min(step / max(steps, 1), 1)) > self._done:
            self._done = done
            report(done)

    def find(self, pattern: str) -> str:
        return next((found[1] for line in self.lines if (found := re.search(pattern, line))), "")

    def cause(self) -> str:
        if not self.problems:
            return "the library gave no reason"
        # A client may see this, so it names files without their folders.
        return re.sub(r"""(?<=['" ])(/|[A-Za-z]:\\)[^'"]*[/\\]""", "", self.problems[0])[:300].rstrip(".")


@dataclass(frozen=True)
class Model:
    pipeline: Any
    setup: Setup
    family: str  # such as SDXL, Flux or Wan2.1-VACE-1.3B
    embeds_guidance: bool
    reads_prompts: bool


listener = Listener()
_callbacks: list[object] = []  # the library holds only their addresses
_model: Model | None = None


def _load_back_ends(folder: Path, cpu_only: bool) -> None:
    """By itself, ggml would look for them beside Python and in the current folder."""
    processors = [path for path in folder.glob("*ggml-cpu*") if path.suffix in (".so", ".dll")]
    if not processors:  # the back ends are built in
        return
    ggml = open_library(folder, "sd-ggml")
    if cpu_only:  # without touching a GPU driver, which may be broken
        register_backend(ggml.ggml_backend_register, best_backend(processors))
    else:
        preload_cuda(ENGINE_FOLDER)
        ggml.ggml_backend_load_all_from_path(os.fsencode(folder))


@functools.cache
def library(cpu_only: bool) -> Any:
    if cpu_only:  # for a build with a GPU back end built in
        os.environ.update(CUDA_VISIBLE_DEVICES="-1", GGML_DISABLE_VULKAN="1")
    found = importlib.util.find_spec("stable_diffusion_cpp") if sys.platform == "win32" else None
    if found and found.origin:
        preload(Path(found.origin).with_name("lib"), "stable-diffusion")
    try:
        import stable_diffusion_cpp as bindings
    except (ImportError, OSError, RuntimeError) as error:
        raise Unavailable(f"The diffusion back end is installed, but cannot start: {error}") from error
    _load_back_ends(Path(bindings.stable_diffusion_cpp._lib._name).parent, cpu_only)
    hear, count = bindings.sd_log_callback(listener.hear), bindings.sd_progress_callback(listener.count)
    _callbacks.extend((hear, count))
    bindings.sd_set_log_callback(hear, None)
    bindings.sd_set_progress_callback(count, None)
    return bindings


def _load(setup: Setup) -> Model:
    bindings = library(setup.cpu_only)
    # Unless it is verbose, it discards standard error, and with that the cause of a crash.
    pipeline = bindings.StableDiffusion(**setup.loading, verbose=True)
    bindings._logger.set_verbose(False)
    if not pipeline.model or listener.problems:
        # The bindings overlook a null pointer, and would crash in freeing it.
        pipeline._model.model = pipeline.model or None
        pipeline.close()
        raise WorkerFailed(f"The model {setup.id} cannot be loaded: {listener.cause()}.")
    # The bindings would load any file that a prompt names as <lora:PATH:1>.
    pipeline._extract_and_build_loras = lambda prompt, _: (prompt, None, 0, [])
    return Model(
        pipeline,
        setup,
        family=listener.find(r"^(Wan2\S+)$") or listener.find("^Version: (.+)"),
        embeds_guidance=bool(listener.find("guidance_embed = (true)")),
        reads_prompts=not listener.find("(No text encoders provided)"),
    )


def loaded(setup: Setup) -> Model:
    """Begin a job. The last model stays loaded until another is wanted."""
    global _model
    listener.begin(setup)
    if _model and (_model.setup.loading, _model.setup.fingerprint) != (setup.loading, setup.fingerprint):
        _model.pipeline.close()  # first, as two may not fit
        _model = None
    _model = _model or _load(setup)
    return _model
