"""The large packages that the executable unpacks once, with the engine, instead of at every start."""

import re
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

# Distribution and modules.
RUNTIMES = {
    "av": "av",
    "pillow": "PIL",
    "onnxruntime": "onnxruntime",
    "ctranslate2": "ctranslate2",
    "tokenizers": "tokenizers",
    "faster-whisper": "faster_whisper",
    "piper-tts": "piper",
    "pypdfium2": "pypdfium2 pypdfium2_raw pypdfium2_cfg pypdfium2_cli",
    "firecrawl-anydoc": "anydoc",
    "pillow-heif": "pillow_heif",
    "selectolax": "selectolax",
    "uharfbuzz": "uharfbuzz",
    "rapidocr": "rapidocr",
}
RUNTIME_MODULES = " ".join(RUNTIMES.values()).split()
_UNUSED = re.compile(
    r"__pycache__|\.(pyi|pyx|pxd|pxi|c|h)$|^\.\.|^onnxruntime/(transformers|quantization|tools|datasets|capi/libonnxruntime\.)"
    r"|^piper/(hebrew|train|img|templates)/|^rapidocr/(?!models/PP-OCRv6_)"
)


def runtime_files(diffusion_wheel: Path | None) -> Iterator[tuple[str, Path | bytes]]:
    """By their names in the payload."""
    for name in RUNTIMES:
        for file in metadata.distribution(name).files or ():
            if not _UNUSED.search(file.as_posix()):
                yield f"site/{file.as_posix()}", Path(file.locate())
    if diffusion_wheel:
        with zipfile.ZipFile(diffusion_wheel) as archive:
            for name in archive.namelist():
                if re.fullmatch(r"stable_diffusion_cpp/([^/]+\.py|lib/[^/]+\.(dll|dylib|so))", name):
                    yield f"site/{name}", archive.read(name)
