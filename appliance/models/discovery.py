"""Finds GGUF files that are already on this machine. They are only ever read."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.models.gguf_header import read_header

_SHARD = re.compile(r"-(\d{5})-of-(\d{5})\.gguf$")
_DEEPEST = 5


@dataclass(frozen=True)
class Found:
    id: str
    path: Path
    source: str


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
        folders[:] = sorted(folders) if len(Path(parent).relative_to(folder).parts) < _DEEPEST else []
        for name in sorted(names):
            is_model = name.lower().endswith(".gguf") and "mmproj" not in name.lower() and name[0] != "."
            if is_model and _is_first(name) and set(shard_names(name)) <= set(names):
                yield Found(id_for_file(name), Path(parent, name), source)


def in_ollama(store: Path) -> Iterator[Found]:
    """Its weights are GGUF files named by their hashes; manifests give them their names."""
    for manifest in sorted(store.glob("manifests/*/*/*/*")):
        try:
            layers = json.loads(manifest.read_bytes())["layers"]
            digest = next(layer["digest"] for layer in layers if layer["mediaType"].endswith("image.model"))
            blob = store / "blobs" / Path(digest.replace(":", "-")).name
        except (OSError, ValueError, LookupError, TypeError, AttributeError, StopIteration):
            continue
        if blob.is_file():
            yield Found(f"{manifest.parent.name}:{manifest.name}".lower(), blob, "Ollama")


def in_other_apps() -> Iterator[Found]:
    user, variables = Path.home(), os.environ
    for studio in (user / ".lmstudio", user / ".cache" / "lm-studio"):
        yield from in_folder(studio / "models", "LM Studio")
    for ollama in (
        variables.get("OLLAMA_MODELS") or user / ".ollama/models",
        "/usr/share/ollama/.ollama/models",
    ):
        if os.access(ollama, os.R_OK):
            yield from in_ollama(Path(ollama))
    hub = Path(
        variables.get("HF_HOME") or Path(variables.get("XDG_CACHE_HOME") or user / ".cache", "huggingface")
    )
    yield from in_folder(Path(variables.get("HF_HUB_CACHE") or hub / "hub"), "Hugging Face cache")
