"""PaddleOCR's two networks, PP-OCRv6 small, which the package rapidocr carries."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

from appliance.media.onnx_sessions import open_session

DETECTOR, RECOGNIZER = "PP-OCRv6_det_small.onnx", "PP-OCRv6_rec_small.onnx"


@functools.cache
def _folder() -> Path | None:
    # Importing the package would need OpenCV, which the executable does without.
    spec = importlib.util.find_spec("rapidocr")
    places = spec.submodule_search_locations if spec else None
    return Path(next(iter(places)), "models") if places else None


def is_installed() -> bool:
    return bool(_folder() and importlib.util.find_spec("onnxruntime"))


@functools.lru_cache(2)
def network(name: str, threads: int) -> Any:
    folder = _folder()
    assert folder
    return open_session(folder / name, threads, cpu_only=True)  # the card is the chat model's
