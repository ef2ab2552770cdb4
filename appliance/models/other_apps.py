"""The stores of Ollama, LM Studio and the Hugging Face cache. They are only ever read."""

import json
import os
import sqlite3
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.models.discovery import Found, id_for_file, in_folder
from appliance.models.gguf_header import read_header

_UNREADABLE = OSError, ValueError, LookupError, TypeError, AttributeError


def in_ollamas_short_form(name: str) -> str:
    return name.lower().removeprefix("registry.ollama.ai/").removeprefix("library/")


def _ollama_layers(store: Path, manifest: Path) -> dict[str, list[Path]]:
    blobs: dict[str, list[Path]] = defaultdict(list)
    for layer in json.loads(manifest.read_bytes())["layers"] or ():
        blob = store / "blobs" / Path(layer["digest"].replace(":", "-")).name
        blobs[layer["mediaType"].rpartition("image.")[2]].append(blob)
    return blobs


def _ollama_obstacle(blobs: dict[str, list[Path]]) -> str:
    if not blobs["model"]:
        if blobs["tensor"]:
            return "Ollama keeps it as safetensors, and only GGUF files can be served."
        return "It runs in Ollama's cloud, and has no weights on this machine."
    for kind in ("model", "projector", "adapter", "system"):
        if not all(blob.is_file() for blob in blobs[kind]):
            return f"Its {kind} layer is missing from Ollama's store."
    return ""


def _names_its_kind(projector: Path) -> bool:
    """Ollama's first LLaVA projectors do not, and llama.cpp refuses them."""
    try:
        return any(key.endswith(".projector_type") for key in read_header(projector).metadata)
    except ApplianceError:
        return False


def _ollama_model(store: Path, manifest: Path) -> Found:
    blobs = _ollama_layers(store, manifest)
    name = f"{manifest.parent.name}:{manifest.name}".lower()
    full_name = in_ollamas_short_form("/".join([*manifest.parts[-4:-2], name]))
    owned = "" if full_name == name else full_name
    if obstacle := _ollama_obstacle(blobs):
        return Found(name, manifest, "Ollama", owned, obstacle=obstacle)
    projector = next(filter(_names_its_kind, blobs["projector"]), None)
    left_out = {
        "projector": blobs["projector"] and not projector,
        "example messages": blobs["messages"],
        "template": blobs["template"],
    }
    return Found(
        name,
        blobs["model"][0],
        "Ollama",
        owned,
        system_prompt="".join(blob.read_text("utf-8", "replace") for blob in blobs["system"]),
        adapters=tuple(blobs["adapter"]),
        projector=projector,
        left_out=tuple(kind for kind, is_there in left_out.items() if is_there),
    )


def in_ollama(store: Path) -> Iterator[Found]:
    """Its weights are GGUF files named by their hashes; manifests give them their names and other layers."""
    manifests = sorted(store.glob("manifests/*/*/*/*"), key=lambda path: (path.parts[-3] != "library", path))
    for manifest in manifests:
        with suppress(*_UNREADABLE):
            yield _ollama_model(store, manifest)


def _set_in_ollamas_app(user: Path) -> str | None:
    if sys.platform == "win32":
        folder = Path(os.environ.get("LOCALAPPDATA") or user / "AppData/Local", "Ollama")
    else:
        folder = user / ("Library/Application Support/Ollama" if sys.platform == "darwin" else ".ollama")
    with suppress(sqlite3.Error, *_UNREADABLE):
        # Without its journal, a plain read would create one in Ollama's folder.
        mode = "mode=ro" if (folder / "db.sqlite-wal").exists() else "immutable=1"
        address = f"{(folder / 'db.sqlite').as_uri()}?{mode}"
        with closing(sqlite3.connect(address, timeout=0.2, uri=True)) as database:
            return str(database.execute("SELECT models FROM settings").fetchone()[0] or "")
    return None


def _ollama_stores(user: Path) -> Iterator[Path]:
    chosen = [*filter(None, [_set_in_ollamas_app(user), os.environ.get("OLLAMA_MODELS", "").strip("\"' ")])]
    stores = map(Path, [*(chosen or [str(user / ".ollama/models")]), "/usr/share/ollama/.ollama/models"])
    return (store for store in dict.fromkeys(stores) if os.access(store, os.R_OK))


def _lm_studio_stores(user: Path) -> list[Path]:
    homes = [user / ".lmstudio", user / ".cache" / "lm-studio"]
    with suppress(*_UNREADABLE):
        homes.insert(0, Path((user / ".lmstudio-home-pointer").read_text("utf-8-sig").strip('" \r\n')))
    stores = []
    for home in homes:
        with suppress(*_UNREADABLE):
            stores.append(Path(json.loads((home / "settings.json").read_bytes())["downloadsFolder"]))
        stores.append(home / "models")
    return [store for store in dict.fromkeys(stores) if store.is_absolute() and os.access(store, os.R_OK)]


def in_lm_studio(store: Path) -> Iterator[Found]:
    yield from in_folder(store, "LM Studio")
    for config in sorted(store.glob("*/*/config.json")):
        if any(config.parent.glob("*.safetensors")) and not any(config.parent.glob("*.gguf")):
            obstacle = "LM Studio keeps it as safetensors for MLX, and only GGUF files can be served."
            yield Found(id_for_file(config.parent.name), config, "LM Studio", obstacle=obstacle)


def in_other_apps() -> Iterator[Found]:
    user, variables = Path.home(), os.environ
    for store in _lm_studio_stores(user):
        yield from in_lm_studio(store)
    for store in _ollama_stores(user):
        yield from in_ollama(store)
    hub = Path(
        variables.get("HF_HOME") or Path(variables.get("XDG_CACHE_HOME") or user / ".cache", "huggingface")
    )
    yield from in_folder(Path(variables.get("HF_HUB_CACHE") or hub / "hub"), "Hugging Face cache")
