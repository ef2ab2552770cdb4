"""Reads the built-in catalogue, and lays the owner's models.toml over it."""

from pathlib import Path
from typing import Any

import msgspec

from appliance.models.config import CatalogueFile
from appliance.models.entry import GENERAL_TIER
from appliance.store.bundle import portable_folders
from appliance.store.home import Home
from appliance.store.toml_file import TomlFile, overlay


def _built_in_paths() -> list[Path]:
    # A wheel carries the files inside the package; a checkout has them at the top.
    package = Path(__file__).parent
    folder = package if (package / "models.toml").exists() else package.parents[1]
    return [folder / "chat-models.toml", folder / "models.toml"]


def _anchored(file: TomlFile) -> dict[str, Any]:
    """The file's content, with its paths made absolute from its own folder."""

    def absolute(path: str) -> str:
        return str(file.path.parent / Path(path).expanduser())

    def anchor(table: dict[str, Any]) -> dict[str, Any]:
        paths: dict[str, Any] = {key: absolute(table[key]) for key in ("path", "template") if key in table}
        if "repo" not in table:  # otherwise they are names within it
            paths |= {"projector": absolute(table["projector"])} if "projector" in table else {}
            paths["parts"] = {
                role: absolute(part) if isinstance(part, str) else part
                for role, part in table.get("parts", {}).items()
            }
        if "adapters" in table:
            paths["adapters"] = [each | {"path": absolute(each["path"])} for each in table["adapters"]]
        # A bare name is one of the workflows that come with Appliance.
        paths["workflows"] = {
            task: absolute(path) if Path(path).suffix else path
            for task, path in table.get("workflows", {}).items()
        }
        return table | paths

    file.convert(CatalogueFile)
    models = {name: anchor(table) for name, table in file.data.get("models", {}).items()}
    folders = (
        {"folders": [absolute(folder) for folder in file.data["folders"]]} if "folders" in file.data else {}
    )
    return file.data | {"models": models} | folders


def catalogue_files(home: Home) -> list[TomlFile]:
    portable = [folder / "models.toml" for folder in portable_folders()]
    return [TomlFile(path) for path in (*_built_in_paths(), *portable, home.catalogue)]


def _making_way(offered: dict[str, Any], owners: dict[str, Any]) -> dict[str, Any]:
    """A release may offer a model under a name that the owner already uses for one of their own."""
    aliases = {alias.lower() for table in owners.values() for alias in table.get("aliases", ())}
    kept = {}
    for name, table in offered.items():
        own = owners.get(name, {})
        if name.lower() in aliases and not own and "repo" in table:
            continue
        kept[name] = table = dict(table)
        if own.keys() & {"path", "url"} and "repo" in table:
            table["parts"] = {
                role: name for role, name in table.get("parts", {}).items() if isinstance(name, str)
            }
        if "backend" in own and own["backend"] != table.get("backend"):
            table.pop("options", None)
    return kept


def merge(files: list[TomlFile]) -> CatalogueFile:
    data: dict[str, Any] = {"models": {}}
    for file in files:
        layer = _anchored(file)
        data = overlay(data | {"models": _making_way(data["models"], layer["models"])}, layer)
    general = data["tiers"][GENERAL_TIER] | {"architectures": []}
    data["tiers"] = {name: overlay(general, tier) for name, tier in data["tiers"].items()}
    return msgspec.convert(data, CatalogueFile)
