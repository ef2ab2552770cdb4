"""Every model that can be named: the built-in models.toml, the owner's over it, and files found on disk."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from appliance.errors import ApplianceError, InvalidRequest, ModelNotFound, Unavailable
from appliance.models.catalogue_files import catalogue_files, merge
from appliance.models.config import MAKING_TASKS, Adapter, CatalogueFile, HubFile, ModelConfig, Task
from appliance.models.discovery import Found, id_for_file, in_folder, projector_beside
from appliance.models.entry import ModelEntry
from appliance.models.names.likeness import likeness
from appliance.models.names.pasted import (
    USUAL_QUANTIZATION,
    bare_name,
    has_quantization,
    hub_name,
    local_path,
)
from appliance.models.obstacles import missing_back_end, other_purpose
from appliance.models.other_apps import in_ollamas_short_form, in_other_apps
from appliance.models.starter import starter_path
from appliance.store.bundle import portable_folders
from appliance.store.home import Home

DEFAULT_ALIAS = "default"


def _may_be_from(config: ModelConfig, file: Found) -> bool:
    """A fine-tune often keeps its base's file name. Other programs name the folder after the repository."""
    repos = {repo.rpartition("/")[2].lower() for repo in (config.repo or "", *config.earlier_repos)}
    return file.source == "folder" or any(
        part.rpartition("--")[2].lower() in repos for part in file.path.parts
    )


class Catalogue:
    def __init__(self, home: Home, model: str | None = None, context: int | None = None) -> None:
        """`model` is an id or a file to use as the default, and `context` is that model's."""
        self._home = home
        self._files = catalogue_files(home)
        merged = merge(self._files)
        self._tiers = merged.tiers
        self._configs = merged.models
        self._found: dict[str, Found] = {}
        self._keep_earlier_downloads()
        self._adopt(self._search(merged))
        self._check_models()
        self.default_id = self._required_id(("default",), merged.default)
        self.game_mode_id = merged.game_mode_model and self._required_id(
            ("game_mode_model",), merged.game_mode_model
        )
        self._task_defaults = {
            task: self._required_id(("default_for", task), name) for task, name in merged.default_for.items()
        }
        self._hosted_names = {name.lower() for name in merged.hosted_names}
        if model and model != DEFAULT_ALIAS:
            self.default_id = self._requested_id(model) or self._add_file(model)
        if context:
            self._configs[self.default_id].context = context

    def _keep_earlier_downloads(self) -> None:
        """A model stays with the repository that it was downloaded from, until it is removed."""
        for config in self._configs.values():
            if config.earlier_repos and config.file and not self._own_path(config).exists():
                earlier = (msgspec.structs.replace(config, repo=repo) for repo in config.earlier_repos)
                config.repo = next((c.repo for c in earlier if self._own_path(c).exists()), config.repo)

    def _search(self, merged: CatalogueFile) -> Iterator[Found]:
        folders = [
            self._home.root / "models",
            *(folder / "models" for folder in portable_folders()),
            *map(Path, merged.folders),
        ]
        ours = itertools.chain(*(in_folder(folder, "folder") for folder in folders))
        return itertools.chain(ours, in_other_apps() if merged.search_other_apps else ())

    def _adopt(self, found: Iterator[Found]) -> None:
        """A file that a listed model would download stands in for it. Any other is a model of its own."""
        listed = {self._own_path(config) for config in self._configs.values()}
        for config in self._configs.values():
            listed |= {Path(adapter.path) for adapter in config.adapters}
            if config.parts and self._own_path(config).exists():
                listed |= {*self._parts(config).values()}
        wanted = {
            Path(config.file).name.lower(): model_id
            for model_id, config in self._configs.items()
            if config.file and not (config.path or config.parts or self._own_path(config).exists())
        }
        for file in found:
            stands_for = wanted.get(file.path.name.lower())
            if stands_for and not _may_be_from(self._configs[stands_for], file):
                stands_for = None
            model_id = stands_for or self._id_of(file.id) or file.id
            if file.full_name and model_id in self._found:  # another owner's model has the short name
                model_id = self._id_of(file.full_name) or file.full_name
            if model_id not in self._configs and other_purpose(file.path):
                continue
            config = self._configs.get(model_id, ModelConfig())
            has_source = config.path or config.file or config.starter or config.url
            if file.path not in listed and (stands_for or not has_source):
                self._configs[model_id] = config
                self._found.setdefault(model_id, file)
            if self._found.get(model_id) is file or config.path == str(file.path):  # a default is pinned so
                config.system_prompt = config.system_prompt or file.system_prompt
                config.projector = config.projector or (str(file.projector) if file.projector else None)
                config.adapters = config.adapters or [Adapter(path=str(path)) for path in file.adapters]
                if file.full_name and not self._id_of(file.full_name):
                    config.aliases.append(file.full_name)

    def _error(self, keys: tuple[str, ...], problem: str) -> ApplianceError:
        return next(file for file in reversed(self._files) if file.has(keys)).error(keys, problem)

    def _required_id(self, keys: tuple[str, ...], name: str) -> str:
        if (model_id := self._id_of(name)) is None:
            raise self._error(keys, f"there is no model {name!r}")
        return model_id

    def _check_models(self) -> None:
        taken = {model_id.lower(): model_id for model_id in self._configs}
        for model_id, config in self._configs.items():
            if config.backend in ("comfyui", "openai"):
                if not config.url:
                    raise self._error(("models", model_id), "needs the url of its server")
            elif config.url:
                raise self._error(("models", model_id, "url"), 'needs backend = "comfyui" or "openai"')
            elif not (config.path or config.file or config.starter or model_id in self._found):
                raise self._error(("models", model_id), "needs a path to its file, or a repo and a file")
            if config.adapters and config.backend != "llama":
                raise self._error(("models", model_id, "adapters"), "only a language model takes these")
            if config.tier and config.tier not in self._tiers:
                problem = f"there is no tier {config.tier!r}; the choices are {', '.join(self._tiers)}"
                raise self._error(("models", model_id, "tier"), problem)
            if config.draft and not self._id_of(config.draft):
                raise self._error(("models", model_id, "draft"), f"there is no model {config.draft!r}")
            for alias in config.aliases:
                if (other := taken.setdefault(alias.lower(), model_id)) != model_id:
                    raise self._error(("models", model_id, "aliases"), f"{alias!r} already names {other}")

    def _add_file(self, given: str) -> str:
        if not (path := local_path(given)):
            raise ApplianceError(
                f"{given} is neither a file nor a model id. `appliance models list` shows the ids."
            )
        model_id = self._id_of(id_for_file(path.name)) or id_for_file(path.name)
        self._configs.setdefault(model_id, ModelConfig()).path = str(path)
        self._found.pop(model_id, None)
        return model_id

    def _id_of(self, name: str) -> str | None:
        for model_id, config in self._configs.items():
            if name.lower() in (known.lower() for known in (model_id, *config.aliases)):
                return model_id
        # Ollama's clients add this tag to a name that has none.
        base, _, tag = name.partition(":")
        return self._id_of(base) if tag == "latest" else None

    def _requested_id(self, name: str) -> str | None:
        return self._named_id(name) or self._named_id(bare_name(name)) or self._id_from_hub(name)

    def _id_from_hub(self, name: str) -> str | None:
        """By the name that it was pulled with. A repository alone means whichever of its models is here."""
        if not (named := hub_name(name)) or named.revision != "main":
            return None
        files = {
            model_id: config.file
            for model_id, config in self._configs.items()
            if config.file and not config.path and (config.repo or "").lower() == named.repo.lower()
        }
        if named.file:
            return next((each for each in files if files[each].lower() == named.file.lower()), None)
        wanted = named.quantization or USUAL_QUANTIZATION
        ids = [each for each in files if has_quantization(id_for_file(Path(files[each]).name), wanted)]
        if not named.quantization:
            ids = [each for each in (*ids, *files) if self._entry(each).installed] or ids
        return next(iter(ids), None)

    def _named_id(self, name: str) -> str | None:
        """Also as Ollama would spell it: with its registry, without a tag, or with the size as one."""
        short = in_ollamas_short_form(name)
        spellings = name, short, f"{short}:latest", short.replace(":", "-")
        ids = [*dict.fromkeys(filter(None, map(self._id_of, spellings)))]
        # Ollama's qwen3.5:4b, which cannot be served, gives way to the qwen3.5-4b that was pulled for it.
        if len(ids) > 1 and self._entry(ids[0]).obstacle and self._entry(ids[1]).installed:
            return ids[1]
        return next(iter(ids), None)

    def _own_path(self, config: ModelConfig) -> Path:
        if config.path:
            path = Path(config.path)
            return path / "model.bin" if config.backend == "whisper" and path.suffix != ".bin" else path
        if config.file:
            return self._downloaded(config, config.file)
        return starter_path()

    def _downloaded(self, config: ModelConfig, name: str) -> Path:
        """An absolute name stays as it is."""
        return self._home.root / "models" / (config.repo or "") / name

    def _parts(self, config: ModelConfig) -> dict[str, Path]:
        parts = {}
        for role, part in config.parts.items():
            if isinstance(part, HubFile):
                parts[role] = self._home.root / "models" / part.place
            # Files that the catalogue names within `repo` are not those of a model at the owner's own path.
            elif not config.path or Path(part).is_absolute():
                parts[role] = self._downloaded(config, part)
        return parts

    def _substitute(self, name: str) -> str:
        offered = {
            model_id: likeness(name, [model_id, config.name or ""])
            for model_id, config in self._configs.items()
            if config.repo and config.backend == "llama" and model_id != name
        }
        return max(offered, key=offered.__getitem__) if any(offered.values()) else ""

    def _entry(self, model_id: str, *, with_draft: bool = True) -> ModelEntry:
        config, found = self._configs[model_id], self._found.get(model_id)
        path = found.path if found else self._own_path(config)
        source = found.source if found else "file" if config.path else config.repo or config.url or "built in"
        template = Path(config.template) if config.template else None
        draft_id = self._id_of(config.draft) if config.draft and with_draft else None
        draft = self._entry(draft_id, with_draft=False) if draft_id else None
        projector = self._downloaded(config, config.projector) if config.projector else None
        if not (projector and (projector.is_file() or not config.repo)):
            projector = projector_beside(path) if found or config.path else None
        parts, substitute = self._parts(config), self._substitute(model_id) if found else ""
        return ModelEntry(
            model_id, config, path, template, source, self._tiers, draft, parts, projector, found, substitute
        )

    def entries(self) -> list[ModelEntry]:
        """Every model, installed or not, the default first."""
        return [self._entry(name) for name in sorted(self._configs, key=lambda n: n != self.default_id)]

    def has_name(self, name: str) -> bool:
        """As an id or an alias."""
        return name.lower().removesuffix(":latest") == DEFAULT_ALIAS or self._named_id(name) is not None

    def knows(self, name: str) -> bool:
        """Also as it may be pasted, or by its place on the hub."""
        return self.has_name(name) or self.has_name(bare_name(name)) or self._id_from_hub(name) is not None

    def is_hosted(self, name: str) -> bool:
        """Whether a hosted service has a model of this name."""
        return name.lower() in self._hosted_names

    def find(self, name: str | None) -> ModelEntry:
        """The model with this id or alias. No name means the default."""
        if name and not self.knows(name):
            raise ModelNotFound(f"There is no model {name!r:.100}. GET /v1/models lists them.", param="model")
        return self._entry((name and self._requested_id(name)) or self.default_id)

    def canonical_ids(self, names: list[str]) -> list[str]:
        """Ids for aliases. Other names are kept: they may be of a file that is served with --model."""
        return [self._requested_id(name) or name.lower() for name in names]

    def installed(self, name: str | None) -> ModelEntry:
        entry = self.find(name)
        if entry.installed:
            entry.require_usable()
            return entry
        if entry.config.repo and not entry.config.path:
            advice = f"is not downloaded. Run `appliance models pull {entry.id}` on the server."
        else:
            advice = f"is missing its file {next(path for path in entry.files if not path.is_file())}."
        raise ModelNotFound(f"The model {entry.id} {advice}", param="model")

    def able(self, task: Task) -> list[ModelEntry]:
        """The installed models that do this, the task's default first."""
        entries = [e for e in self.entries() if e.installed and task in e.tasks and not e.obstacle]
        # One that another program runs costs money or leaves the machine, so it is the last resort.
        return sorted(
            entries, key=lambda e: (e.id != self._task_defaults.get(task), e.config.backend == "openai")
        )

    def for_task(self, task: Task, name: str | None, allowed: Callable[[str], bool]) -> ModelEntry:
        """The named model, or among those `allowed` the one most like a hosted name, or else the default."""
        is_general = not name or self.is_hosted(name) or name.lower().removesuffix(":latest") == DEFAULT_ALIAS
        if task == "chat" or not is_general or (name and self._id_of(name)):
            entry = self.installed(name)
            if task not in entry.tasks:
                able = next((other.id for other in self.able(task) if allowed(other.id)), None)
                advice = f"Use {able}." if able else self.advice(task)
                raise InvalidRequest(f"{entry.id} is not a model for {task}. {advice}", param="model")
            return entry
        if not (able_ones := self.able(task)):
            raise Unavailable(f"No model for {task} is set up. {self.advice(task)}")
        if name and task in MAKING_TASKS:
            able_ones.sort(key=lambda e: 0 if e.config.backend == "openai" else -likeness(name, e.names))
        return next((entry for entry in able_ones if allowed(entry.id)), able_ones[0])

    def advice(self, task: Task) -> str:
        """How to get a model that does this."""
        offered = [e for e in self.entries() if e.config.repo and not e.installed and task in e.tasks]
        if offered:
            entry = min(offered, key=lambda e: e.size) if task in MAKING_TASKS else offered[0]
            lacking = missing_back_end(entry.config.backend)
            return f"Run `appliance models pull {entry.id}` on the server. {lacking}".strip()
        return "Add one to models.toml on the server; the manual's page on making media shows how."
