"""Gathers the licences of what the executable contains."""

import re
import sys
import sysconfig
import tarfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from bootstrap import cuda
from bootstrap.native import DIFFUSION, ENGINE, source_archive

_LICENCE_FILE = re.compile(r"(LICEN[CS]E|COPYING|NOTICE)[^/]*$", re.IGNORECASE)
_RUNTIMES = (
    "The executable also holds libraries of the system that built it, among them an OpenMP runtime: "
    "GCC's (GPL-3.0 with the GCC Runtime Library Exception) or Microsoft's (a Visual C++ redistributable)."
)
_CODECS = (
    "PyAV's wheel holds FFmpeg built with x264 and x265, which are under the GPL, version 2 or later. "
    "Whoever distributes this executable must follow that licence: https://www.gnu.org/licenses/gpl-3.0.txt\n"
    "The sources and build scripts are at https://github.com/PyAV-Org/pyav-ffmpeg"
)
_HEIF = (
    "pillow-heif's wheel holds libheif and libde265, which are under the LGPL, version 3, and x265, which is "
    "under the GPL, version 2 or later. Its section below names their sources."
)
_STARTER = "Converted to GGUF and quantized to Q8_0. Apache-2.0; the text is under huggingface_hub."
_SPEECH = (
    "Piper, and the espeak-ng within it, are under the GPL, version 3 or later. "
    "The sources are at https://github.com/OHF-Voice/piper1-gpl and https://github.com/espeak-ng/espeak-ng"
)


def _distributions() -> list[metadata.Distribution]:
    found: dict[str, metadata.Distribution] = {}
    waiting = [("llm-appliance", "[speech,detection,ocr]"), ("pyinstaller", "")]
    while waiting:
        name, extras = waiting.pop()
        try:
            distribution = metadata.distribution(name)
        except metadata.PackageNotFoundError:  # needed only on another system
            continue
        first_time = distribution.name not in found
        found[distribution.name] = distribution
        # Of these two, only a loader and weights are shipped.
        if (first_time or extras) and name not in ("pyinstaller", "rapidocr"):
            for requirement in distribution.requires or ():
                extra = re.search(r"extra == ['\"]([\w-]+)", requirement)
                needed = re.match(r"([\w.-]+)(\[.*?\])?", requirement)
                if needed and (not extra or extra[1] in extras):
                    waiting.append((needed[1], needed[2] or ""))
    return [found[name] for name in sorted(found, key=str.lower) if name != "llm-appliance"]


def _sections(python: Path, diffusion: bool, cuda_toolkit: Path | None) -> Iterator[tuple[str, str]]:
    yield "Runtimes", _RUNTIMES
    for path in (Path(sysconfig.get_path("stdlib"), "LICENSE.txt"), Path(sys.base_prefix, "LICENSE.txt")):
        if path.exists():
            yield "Python", path.read_text("utf-8", "replace")
    yield "FFmpeg and x264, in PyAV", _CODECS
    yield "libheif and x265, in pillow-heif", _HEIF
    yield "espeak-ng, in Piper", _SPEECH
    if cuda_toolkit:
        yield "NVIDIA's CUDA runtime and cuBLAS", cuda.licence(cuda_toolkit)
    for package in [ENGINE, DIFFUSION][: 1 + diffusion]:
        with tarfile.open(source_archive(python, package)) as archive:
            for member in archive:
                wanted = re.fullmatch(
                    r"[^/]+/(vendor/[\w-]+\.cpp/)?(ggml/)?(LICENSE[.\w]*|licenses/[^/]+)", member.name
                )
                if wanted and (file := archive.extractfile(member)):
                    yield member.name, file.read().decode(errors="replace")
    yield "SmolLM2-135M-Instruct, by Hugging Face", _STARTER
    for distribution in _distributions():
        texts = [
            file.read_binary().decode(errors="replace")
            for file in distribution.files or ()
            if (_LICENCE_FILE.match(file.name) or ".dist-info/licenses/" in file.as_posix())
            and file.suffix not in (".py", ".pyc")
        ]
        stated = (
            distribution.metadata.get_all("License-Expression")
            or distribution.metadata.get_all("License")
            or []
        )
        yield f"{distribution.name} {distribution.version}", "\n\n".join(texts or stated)


def third_party_licences(python: Path, diffusion: bool, cuda_toolkit: Path | None) -> bytes:
    return "".join(
        f"{'=' * 78}\n{title}\n{'=' * 78}\n\n{text.strip()}\n\n"
        for title, text in _sections(python, diffusion, cuda_toolkit)
    ).encode()
