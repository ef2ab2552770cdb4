"""Packs what the executable unpacks only once: the engine, the media runtimes and the models."""

import hashlib
import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

import tomlkit

from appliance.engine.llama.kernels import library_path
from appliance.errors import ApplianceError
from appliance.models.config import CatalogueFile
from appliance.models.discovery import id_for_file, shard_names
from appliance.models.gguf_header import read_header
from appliance.models.starter import starter_path
from appliance.store.toml_file import TomlFile
from bootstrap.native import is_x86

# Windows runs no larger executable, and PyInstaller's offsets have 32 bits.
MAX_PAYLOAD_BYTES = 3_700_000_000


def embedded_files(model: Path | None, config: Path | None) -> dict[str, Path | bytes]:
    """By their names in the payload. Files that the configuration names come along."""
    files: dict[str, Path] = {starter_path().name: starter_path()}

    def embed(path: Path) -> str:
        if path.is_dir():  # a Whisper model
            files.update(
                {f"models/{path.name}/{part.name}": part for part in path.iterdir() if part.is_file()}
            )
            return f"models/{path.name}"
        for name in shard_names(path.name):
            if not (part := path.with_name(name)).is_file():
                raise ApplianceError(f"There is no file {part}.")
            files[f"models/{name}"] = part
        return f"models/{shard_names(path.name)[0]}"

    document = tomlkit.document()
    if config:
        if not config.is_file():
            raise ApplianceError(f"There is no file {config}.")
        (source := TomlFile(config)).convert(CatalogueFile)
        document = tomlkit.parse(source.text)
        for table in document.get("models", {}).values():
            local = set() if "repo" in table else {"projector"}
            places = [(table, key) for key in ({"path", "template"} | local) & table.keys()]
            places += [
                (table["parts"], role)
                for role, part in table.get("parts", {}).items()
                if local and isinstance(part, str)
            ]
            places += [
                (table["workflows"], task)
                for task, name in table.get("workflows", {}).items()
                if Path(name).suffix
            ]
            for holder, key in places:
                holder[key] = embed(config.parent / Path(holder[key]).expanduser())
    if model:
        read_header(model)
        models = document.setdefault("models", tomlkit.table(is_super_table=True))
        path = embed(model)
        model_id = next(
            (name for name, table in models.items() if table.get("path") == path), id_for_file(model.name)
        )
        models.setdefault(model_id, {})["path"] = path
        document["default"] = model_id
    return {**files, "models.toml": tomlkit.dumps(document).encode()}


def require_room(files: dict[str, Path | bytes]) -> None:
    if sum(file.stat().st_size for file in files.values() if isinstance(file, Path)) > MAX_PAYLOAD_BYTES:
        raise ApplianceError(
            "An executable holds at most 4 GB. Put the model in a `models` folder beside it instead."
        )


def _libraries(wheel: Path) -> Iterator[tuple[str, bytes]]:
    with zipfile.ZipFile(wheel) as archive:
        for name in archive.namelist():
            if re.fullmatch(r"llama_cpp/lib/[^/]+\.(dll|dylib|so[.\d]*)", name):
                yield Path(name).name, archive.read(name)
    for library in (*_kernels(), *_openmp_runtimes()):
        yield library.name, library.read_bytes()


def _kernels() -> list[Path]:
    if path := library_path():
        return [path]
    if is_x86():
        raise ApplianceError("The CPU kernels are not installed. Delete .venv/done-kernels to compile them.")
    return []


def _openmp_runtimes() -> list[Path]:
    """The compiler's libraries that the CPU back ends need, and that a new PC does not have."""
    if sys.platform == "win32":
        system = Path(os.environ["SYSTEMROOT"], "System32")
        return [system / f"{name}.dll" for name in ("vcomp140", "msvcp140", "vcruntime140", "vcruntime140_1")]
    if sys.platform == "darwin":
        return []
    found = Path(subprocess.check_output(["c++", "-print-file-name=libgomp.so.1"], text=True).strip())
    return [found] if found.is_absolute() else []


def write_payload(wheel: Path, files: dict[str, Path | bytes], folder: Path) -> Path:
    """Named by its content, so that each build unpacks into a folder of its own."""
    draft = folder / "payload.zip"
    with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        first_names: dict[bytes, str] = {}
        for name, data in _libraries(wheel):
            member = zipfile.ZipInfo(f"engine/{name}")
            if (first := first_names.setdefault(data, member.filename)) != member.filename:
                member.comment, data = first.encode(), b""  # a wheel holds each library under three names
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
        for name, content in files.items():
            if isinstance(content, Path) and not name.startswith(("site/", "engine/")):
                archive.write(content, name, zipfile.ZIP_STORED)  # weights do not compress
            else:
                data = content.read_bytes() if isinstance(content, Path) else content
                archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=3)
    with draft.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return draft.replace(folder / f"payload-{digest[:16]}.zip")  # Windows cannot rename an open file
