"""Remembers the settings that `appliance tune` found best for each model on this machine."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Literal

import msgspec

from appliance.engine.fit.planner import USUAL_BATCH
from appliance.models.config import KvType, ModelConfig
from appliance.models.entry import ModelEntry
from appliance.store.home import write_private


class Tuned(msgspec.Struct, frozen=True, kw_only=True):
    threads: int
    batch_size: int
    flash_attention: bool
    kv_type: KvType


def keeps_pictures_whole(entry: ModelEntry, batch_size: int) -> bool:
    """Some models must see all of a picture in one pass."""
    return not entry.projector or batch_size >= USUAL_BATCH


class _File(msgspec.Struct):
    format: Literal[1]
    models: dict[str, Tuned]


class Tunings:
    def __init__(self, path: Path) -> None:
        self._path = path

    def _read(self) -> dict[str, Tuned]:
        with contextlib.suppress(OSError, msgspec.DecodeError):
            return msgspec.json.decode(self._path.read_bytes(), type=_File).models
        return {}

    def remember(self, entry: ModelEntry, hardware: str, tuned: Tuned) -> None:
        stored = self._read() | {f"{entry.fingerprint} on {hardware}": tuned}
        write_private(self._path, msgspec.json.format(msgspec.json.encode(_File(1, stored))).decode())

    def applied(self, entry: ModelEntry, hardware: str) -> ModelEntry:
        """With the remembered values wherever models.toml is silent."""
        tuned = self._read().get(f"{entry.fingerprint} on {hardware}") if entry.installed else None
        if not tuned:
            return entry
        values = msgspec.to_builtins(tuned)
        size = values.pop("batch_size")
        if not entry.config.batch_size and keeps_pictures_whole(entry, size):
            values["ubatch_size"] = size  # several cards still get several at once
        if tuned.kv_type == "f16":  # the fit may still choose a smaller one to make room
            del values["kv_type"]
        return replace(entry, config=msgspec.convert(values | msgspec.to_builtins(entry.config), ModelConfig))
