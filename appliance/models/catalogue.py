"""The built-in models.toml with the owner's laid over it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from appliance.errors import ApplianceError, ModelNotFound
from appliance.models.gguf_header import GgufHeader, read_header
from appliance.models.starter import converted_starter, packaged_starter
from appliance.models.tiers import Tier
from appliance.store.home import Home
from appliance.store.toml_file import PathText, Table, TomlFile

DEFAULT_ALIAS = "default"
GENERAL_TIER = "general"
# Models are trained for contexts whose memory no home PC has, so going further is a choice.
LARGEST_UNASKED_CONTEXT = 16384
SMALLEST_CONTEXT = 64

FormatName = Literal[
    "qwen-xml", "hermes", "glm", "llama3", "gemma4", "harmony", "mistral", "mistral-ids", "mistral-array",
    "deepseek", "deepseek-r1", "deepseek-v3.2", "deepseek-v4", "generic",
]  # fmt: skip


class ModelConfig(Table, kw_only=True):
    """One [models.ID] table."""

    name: str | None = None
    description: str = ""
    owned_by: str = "local"
    aliases: list[str] = msgspec.field(default_factory=list)
    path: PathText | None = None
    file: PathText | None = None
    starter: bool = False
    tier: str | None = None
    template: PathText | None = None
    format: FormatName | None = None
    system_prompt: str = ""
    context: Annotated[int, Meta(ge=SMALLEST_CONTEXT, le=2**24)] | None = None
    parallel: Annotated[int, Meta(ge=1, le=64)] = 8
    threads: Annotated[int, Meta(ge=1, le=512)] | None = None
    gpu_layers: Annotated[int, Meta(ge=0, le=9999)] | None = None
    flash_attention: bool | None = None


class CatalogueFile(Table, kw_only=True):
    default: str = ""
    models: dict[str, ModelConfig] = msgspec.field(default_factory=dict)
    tiers: dict[str, Tier] = msgspec.field(default_factory=dict)


@dataclass(frozen=True)
class ModelEntry:
    id: str
    config: ModelConfig
    path: Path
    template_path: Path | None
    tiers: dict[str, Tier] = field(repr=False, compare=False)

    @property
    def tier(self) -> Tier:
        if self.config.tier:
            return self.tiers[self.config.tier]
        architecture = self.header().architecture
        suited = (tier for tier in self.tiers.values() if architecture in tier.architectures)
        return next(suited, self.tiers[GENERAL_TIER])

    @property
    def needs_conversion(self) -> bool:
        return self.config.starter and not self.config.path and not self.path.exists()

    @property
    def installed(self) -> bool:
        return self.needs_conversion or self.path.is_file()

    def header(self) -> GgufHeader:
        return read_header(packaged_starter() if self.needs_conversion else self.path)

    @property
    def context(self) -> int:
        trained = self.header().trained_context or LARGEST_UNASKED_CONTEXT
        return self.config.context or min(trained, LARGEST_UNASKED_CONTEXT)


def _overlay(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _overlay(base[key], value) if both_tables else value
    return merged


def _built_in_path() -> Path:
    # A wheel carries the file inside the package; a checkout has it at the top.
    packaged = Path(__file__).with_name("models.toml")
    return packaged if packaged.exists() else Path(__file__).parents[2] / "models.toml"


def id_for_file(path: Path) -> str:
    return re.sub(r"-\d{5}-of-\d{5}$", "", path.stem).lower().replace(" ", "-")


class Catalogue:
    def __init__(self, home: Home, model: str | None = None, context: int | None = None) -> None:
        """`model` is an id or a file to use as the default, and `context` is that model's."""
        self._home = home
        owners = TomlFile(home.catalogue)
        owners.convert(CatalogueFile)
        data = _overlay(TomlFile(_built_in_path()).data, owners.data)
        general = data["tiers"][GENERAL_TIER] | {"architectures": []}
        data["tiers"] = {name: _overlay(general, tier) for name, tier in data["tiers"].items()}
        merged = msgspec.convert(data, CatalogueFile)
        self._tiers = merged.tiers
        self._configs = merged.models
        self._check_references(owners)
        if (default_id := self._id_of(merged.default)) is None:
            raise owners.error(("default",), f"there is no model {merged.default!r}")
        self.default_id: str = default_id
        if model:
            self.default_id = self._id_of(model) or self._add_file(model)
        if context:
            self._configs[self.default_id].context = context

    def _check_references(self, owners: TomlFile) -> None:
        taken = {model_id.lower(): model_id for model_id in self._configs}
        for model_id, config in self._configs.items():
            if not (config.path or config.file or config.starter):
                raise owners.error(("models", model_id), "needs a path to its GGUF file")
            if config.tier and config.tier not in self._tiers:
                problem = f"there is no tier {config.tier!r}; the choices are {', '.join(self._tiers)}"
                raise owners.error(("models", model_id, "tier"), problem)
            for alias in config.aliases:
                if (other := taken.setdefault(alias.lower(), model_id)) != model_id:
                    raise owners.error(("models", model_id, "aliases"), f"{alias!r} already names {other}")

    def _add_file(self, given: str) -> str:
        if given == DEFAULT_ALIAS:
            return self.default_id
        path = Path(given).expanduser().resolve()
        if not path.exists():
            raise ApplianceError(f"{given} is neither a file nor a model id ({', '.join(self._configs)}).")
        model_id = self._id_of(id_for_file(path)) or id_for_file(path)
        self._configs.setdefault(model_id, ModelConfig()).path = str(path)
        return model_id

    def _id_of(self, name: str) -> str | None:
        for model_id, config in self._configs.items():
            if name.lower() in (known.lower() for known in (model_id, *config.aliases)):
                return model_id
        return None

    def _entry(self, model_id: str) -> ModelEntry:
        config = self._configs[model_id]
        if config.path:
            path = self._home.root / Path(config.path).expanduser()
        elif config.file:
            path = self._home.root / "models" / config.file
        else:
            path = converted_starter(self._home)
        template = self._home.root / Path(config.template).expanduser() if config.template else None
        return ModelEntry(model_id, config, path, template, self._tiers)

    def entries(self) -> list[ModelEntry]:
        """Every model, installed or not, the default first."""
        return [self._entry(name) for name in sorted(self._configs, key=lambda n: n != self.default_id)]

    def find(self, name: str | None) -> ModelEntry:
        """The model with this id or alias. No name means the default."""
        model_id = self._id_of(name) if name else self.default_id
        if model_id is None and name != DEFAULT_ALIAS:
            raise ModelNotFound(f"There is no model {name!r:.100}. GET /v1/models lists them.", param="model")
        return self._entry(model_id or self.default_id)

    def canonical_ids(self, names: list[str]) -> list[str]:
        """Ids for aliases. Other names are kept: they may be of a file that is served with --model."""
        return [self._id_of(name) or name.lower() for name in names]

    def installed(self, name: str | None) -> ModelEntry:
        entry = self.find(name)
        if not entry.installed:
            raise ModelNotFound(
                f"The model {entry.id} is not downloaded. Put its file at {entry.path}.", param="model"
            )
        return entry
