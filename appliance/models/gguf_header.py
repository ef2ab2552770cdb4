"""Reads what a GGUF file says about itself, without the engine.

The `gguf` package builds an array for each of a vocabulary's strings, which takes seconds and
hundreds of megabytes. This skips them.
"""

import functools
import math
import mmap
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError

_SCALARS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))
_STRING, _ARRAY = 8, 9
_MAX_KEPT_ARRAY = 1024  # enough for one value per layer

# Where a file states no ids, llama.cpp knows the tokens for filling in by their text. These start the middle.
_MIDDLE_TOKENS = (
    *("<|fim_middle|>", "<fim-middle>", "<fim_middle>", "<\uff5cfim\u2581end\uff5c>", "<MID>", "\u2581<MID>"),
    *("<|code_middle|>", "<|middle|>", "<|plamo:fim_middle|>"),
)
_MIDDLE_KEYS = {"tokenizer.ggml.fim_mid_token_id", "tokenizer.ggml.middle_token_id"}

# llama.cpp's llama_ftype
_QUANTIZATIONS = {
    0: "F32", 1: "F16", 2: "Q4_0", 3: "Q4_1", 7: "Q8_0", 8: "Q5_0", 9: "Q5_1", 10: "Q2_K", 11: "Q3_K_S",
    12: "Q3_K_M", 13: "Q3_K_L", 14: "Q4_K_S", 15: "Q4_K_M", 16: "Q5_K_S", 17: "Q5_K_M", 18: "Q6_K",
    19: "IQ2_XXS", 20: "IQ2_XS", 21: "Q2_K_S", 22: "IQ3_XS", 23: "IQ3_XXS", 24: "IQ1_S", 25: "IQ4_NL",
    26: "IQ3_S", 27: "IQ3_M", 28: "IQ2_S", 29: "IQ2_M", 30: "IQ4_XS", 31: "IQ1_M", 32: "BF16",
    36: "TQ1_0", 37: "TQ2_0", 38: "MXFP4",
}  # fmt: skip


@dataclass(frozen=True)
class GgufHeader:
    metadata: dict[str, Any]
    tensor_bytes: dict[str, int]
    fills_in: bool = False  # it has tokens for writing between a prefix and a suffix
    tensor_rows: dict[str, int] = field(default_factory=dict)
    string_arrays: frozenset[str] = frozenset()  # keys; a long array keeps only its length
    tensor_types: dict[str, int] = field(default_factory=dict)  # ggml's numbers
    tensor_weights: dict[str, int] = field(default_factory=dict)

    @property
    def architecture(self) -> str:
        return str(self.metadata.get("general.architecture", ""))

    @property
    def quantization(self) -> str | None:
        return _QUANTIZATIONS.get(self.metadata.get("general.file_type", -1))

    @property
    def trained_context(self) -> int | None:
        return self.hyperparameter("context_length") or None

    @property
    def is_causal(self) -> bool:
        # DFlash has a cache like any other. Its key is about the block that it drafts.
        return bool(self.hyperparameter("attention.causal", True)) or self.architecture == "dflash"

    def hyperparameter(self, name: str, default: Any = None) -> Any:
        return self.metadata.get(f"{self.architecture}.{name}", default)


class _Cursor:
    def __init__(self, data: mmap.mmap) -> None:
        self.data = data
        self.offset = 0

    def skip(self, size: int) -> None:
        self.offset += size
        if self.offset > len(self.data):
            raise EOFError

    def number(self, code: str) -> Any:
        start = self.offset
        self.skip(struct.calcsize(code))
        return struct.unpack_from("<" + code, self.data, start)[0]

    def string(self) -> str:
        size = self.number("Q")
        self.skip(size)
        return self.data[self.offset - size : self.offset].decode(errors="replace")

    def passed(self, texts: tuple[str, ...], start: int) -> bool:
        """Whether one of these is a whole string between there and here."""
        stored = (struct.pack("<Q", len(text.encode())) + text.encode() for text in texts)
        return any(self.data.find(each, start, self.offset) >= 0 for each in stored)

    def _skip_strings(self, count: int) -> None:
        """Kept tight: a vocabulary and its merges are half a million of them."""
        data, offset, length_at = self.data, self.offset, struct.Struct("<Q").unpack_from
        try:
            for _ in range(count):
                offset += 8 + length_at(data, offset)[0]
        except (struct.error, OverflowError) as error:
            raise EOFError from error
        self.skip(offset - self.offset)

    def value(self, kind: int) -> Any:
        if kind == _STRING:
            return self.string()
        if kind != _ARRAY:
            return self.number(_SCALARS[kind])
        kind, count = self.number("I"), self.number("Q")
        if kind != _ARRAY and count <= _MAX_KEPT_ARRAY:
            return [self.value(kind) for _ in range(count)]
        if kind == _STRING:
            self._skip_strings(count)
        else:
            self.skip(count * struct.calcsize(_SCALARS[kind]))
        return range(count)  # only its length is of use


def _parse(cursor: _Cursor) -> GgufHeader:
    tensor_count, entry_count = cursor.number("Q"), cursor.number("Q")
    metadata, fills_in, string_arrays = {}, False, set()
    for _ in range(entry_count):
        key, start = cursor.string(), cursor.offset
        metadata[key] = cursor.value(cursor.number("I"))
        if cursor.data[start : start + 8] == struct.pack("<II", _ARRAY, _STRING):
            string_arrays.add(key)
        if key in _MIDDLE_KEYS or (key == "tokenizer.ggml.tokens" and cursor.passed(_MIDDLE_TOKENS, start)):
            fills_in = True
    starts, rows, types, weights = [], {}, {}, {}
    for _ in range(tensor_count):
        name = cursor.string()
        shape = [cursor.number("Q") for _ in range(cursor.number("I"))]
        rows[name] = shape[1] if len(shape) > 1 else 1
        types[name], weights[name] = cursor.number("I"), math.prod(shape)
        starts.append((cursor.number("Q"), name))
    starts.sort()
    data_size = len(cursor.data) - cursor.offset
    if starts and starts[-1][0] >= data_size:
        raise EOFError
    ends = [start for start, _ in starts[1:]] + [data_size]
    sizes = {name: end - start for (start, name), end in zip(starts, ends, strict=False)}
    return GgufHeader(metadata, sizes, fills_in, rows, frozenset(string_arrays), types, weights)


@contextmanager
def _cursor_in(path: Path) -> Iterator[_Cursor]:
    with path.open("rb") as file:
        if file.read(4) != b"GGUF":
            raise ApplianceError(f"{path} is not a GGUF model file.")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            cursor = _Cursor(data)
            cursor.skip(4)
            if (version := cursor.number("I")) not in (2, 3):
                raise ApplianceError(f"{path} has GGUF version {version}, which this engine cannot read.")
            yield cursor


@functools.lru_cache(maxsize=256)
def _read(path: Path, _size: int, _modified: int) -> GgufHeader:
    with _cursor_in(path) as cursor:
        return _parse(cursor)


@functools.lru_cache(maxsize=256)
def _lock_of(_path: Path) -> threading.Lock:
    return threading.Lock()


@functools.lru_cache(maxsize=1024)
def _opening(path: Path, _size: int, _modified: int) -> dict[str, Any]:
    with _cursor_in(path) as cursor:
        cursor.skip(8)
        metadata: dict[str, Any] = {}
        for _ in range(cursor.number("Q")):
            if (key := cursor.string()).startswith("tokenizer."):
                return metadata | {key: None}
            metadata[key] = cursor.value(cursor.number("I"))
        return metadata


def read_opening(path: Path) -> dict[str, Any] | None:
    """The keys as far as the first about the vocabulary, which is quick enough for a search of folders."""
    try:
        status = path.stat()
        return _opening(path, status.st_size, status.st_mtime_ns)
    except (OSError, EOFError, KeyError, ApplianceError):  # reading its header will say why
        return None


def read_header(path: Path) -> GgufHeader:
    try:
        status = path.stat()
        with _lock_of(path):  # requests that arrive together would each parse it
            return _read(path, status.st_size, status.st_mtime_ns)
    except OSError as error:
        raise ApplianceError(f"Cannot read the model file {path}: {error.strerror}.") from error
    except EOFError as error:
        raise ApplianceError(f"{path} is truncated. Download it again.") from error
    except KeyError as error:
        raise ApplianceError(f"{path} is damaged: its GGUF header has an unknown value type.") from error


def is_whole(path: Path) -> bool:
    """Whether it is a GGUF file that has not been cut short, as far as its header tells."""
    try:
        header = read_header(path)
    except ApplianceError:
        return False
    sizes, weights, types = header.tensor_bytes, header.tensor_weights, header.tensor_types
    *earlier, last = sizes or [""]
    # The last tensor ends where the file does. Others of its type show how long it should be.
    padding = header.metadata.get("general.alignment", 32)
    return all(
        sizes[last] * weights[other] >= (sizes[other] - padding) * weights[last]
        for other in earlier
        if types[other] == types[last]
    )
