"""Finds GGUF files that are already on this machine. They are only ever read."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.models.gguf_header import read_header

_SHARD = re.compile(r"-(\d{5})-of-(\d{5})\.gguf$")
_MAX_DEPTH = 5


@dataclass(frozen=True)
class Found:
    id: str
    path: Path
    source: str
    # What Ollama keeps beside the weights.
    full_name: str = ""  # with its owner
    system_prompt: str = ""
    adapters: tuple[Path, ...] = ()
    projector: Path | None = None
    left_out: tuple[str, ...] = ()  # layers that cannot be used
    obstacle: str = ""  # why there are no weights to serve; the path is then the file that lists the model


def id_for_file(name: str) -> str:
    return _SHARD.sub("", name).removesuffix(".gguf").lower().replace(" ", "-")


def shard_names(name: str) -> list[str]:
    """Every file of the model that this one belongs to."""
    if not (shard := _SHARD.search(name)):
        return [name]
    return [
        f"{name[: shard.start()]}-{number:05}-of-{shard[2]}.gguf" for number in range(1, int(shard[2]) + 1)
    ]


def projector_beside(model: Path) -> Path | None:
    """Other programs keep each model in a folder with its projector. Where models are mixed, nobody knows."""
    try:
        files = sorted(model.parent.glob("*.gguf"))
        projectors = [path for path in files if "mmproj" in path.name.lower()]
        if not projectors or model not in files:
            return None
        headers = [read_header(path) for path in files if path not in projectors and _is_first(path.name)]
        headers = [header for header in headers if header.metadata.get("general.type") != "adapter"]
        if len({(header.architecture, header.metadata.get("general.name")) for header in headers}) > 1:
            return None
        width = read_header(model).hyperparameter("embedding_length")
        for path in projectors:
            metadata = read_header(path).metadata
            if width in (metadata.get(f"clip.{sense}.projection_dim") for sense in ("vision", "audio")):
                return path
    except (OSError, ApplianceError):
        pass
    return None


def _is_first(name: str) -> bool:
    return shard_names(name)[:1] == [name]


def in_folder(folder: Path, source: str) -> Iterator[Found]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(folders) if len(Path(parent).relative_to(folder).parts) < _MAX_DEPTH else []
        for name in sorted(names):
            is_model = name.lower().endswith(".gguf") and "mmproj" not in name.lower() and name[0] != "."
            if is_model and _is_first(name) and set(shard_names(name)) <= set(names):
                yield Found(id_for_file(name), Path(parent, name), source)
