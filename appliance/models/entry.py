"""One model of the catalogue, and its files."""

import contextlib
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError, ModelNotFound
from appliance.models.config import ModelConfig, Task
from appliance.models.discovery import Found, shard_names
from appliance.models.gguf_header import GgufHeader, read_header
from appliance.models.obstacles import is_in_ollamas_layout, missing_back_end, other_purpose
from appliance.models.tiers import Preset, Tier

GENERAL_TIER = "general"
RANK_POOLING = 4
_HEAD = {"cls.weight", "cls.output.weight"}  # a reranker's pooler and classifier
_USUAL_TASKS: dict[str, list[Task]] = {
    "whisper": ["transcription"],
    "kokoro": ["speech"],
    "piper": ["speech"],
    "diffusion": ["image"],
    "songs": ["music"],
    "openai": ["image", "edit"],
    "yolo": ["detection"],
    "sam2": ["segmentation"],
}
# By their names under general.sampling. The others there are for samplers that the engine lacks.
_FILE_SAMPLING = {
    "temp": "temperature",
    "top_p": "top_p",
    "top_k": "top_k",
    "min_p": "min_p",
    "penalty_repeat": "repetition_penalty",
}


@dataclass(frozen=True)
class ModelEntry:
    id: str
    config: ModelConfig
    path: Path
    template_path: Path | None
    source: str = field(compare=False)  # where it was listed or found
    tiers: dict[str, Tier] = field(repr=False)
    draft: "ModelEntry | None" = None
    parts: dict[str, Path] = field(default_factory=dict)
    projector: Path | None = None  # only if it is there
    found: Found | None = field(default=None, compare=False)
    substitute: str = field(default="", compare=False)  # the catalogue's likeliest, for another program's

    @property
    def names(self) -> list[str]:
        return [self.id, self.config.name or "", *self.config.aliases, self.path.stem]

    @property
    def tasks(self) -> list[Task]:
        config = self.config
        if config.tasks or config.backend != "llama":
            return config.tasks or [*config.workflows] or _USUAL_TASKS.get(config.backend, [])
        try:
            header = self.header()
        except ApplianceError:  # loading it will say what is wrong
            return ["chat"]
        pooling = header.hyperparameter("pooling_type", 0)
        if pooling == RANK_POOLING or header.tensor_bytes.keys() & _HEAD:
            return ["rerank"]
        return ["embedding" if pooling or not header.is_causal else "chat"]

    @property
    def obstacle(self) -> str:
        """Why its file cannot be served, and what to do."""
        if self.config.backend != "llama" or self.config.starter:
            return ""
        if self.found and self.found.obstacle:
            return f"{self.found.obstacle} {self._instead}"
        if purpose := other_purpose(self.path):
            return f"It is no language model, but {purpose}."
        with contextlib.suppress(ApplianceError):  # loading it will say what is wrong
            if is_in_ollamas_layout(header := self.header()):
                return f"Its file has Ollama's own layout, which llama.cpp cannot load. {self._instead}"
            if header.architecture == "bert" and header.tensor_bytes.keys() & _HEAD == {"cls.output.weight"}:
                return (
                    "This reranker's file has no pooler layer, which llama.cpp's converter drops from BERT "
                    "cross-encoders, so its scores would be noise. "
                    "Run `appliance models pull bge-reranker-v2-m3`."
                )
        return ""

    @property
    def _instead(self) -> str:
        if self.substitute:
            return f"Run `appliance models pull {self.substitute}` for a model like it."
        return "Run `appliance models pull OWNER/REPO:QUANTIZATION` for a GGUF file of it from Hugging Face."

    def require_usable(self) -> None:
        if obstacle := self.obstacle:
            raise ModelNotFound(f"The model {self.id} cannot be served. {obstacle}", param="model")

    @property
    def warning(self) -> str:
        """Why it will not run, or its answers cannot be trusted."""
        if self.config.backend != "llama":
            return missing_back_end(self.config.backend)
        if obstacle := self.obstacle:
            return obstacle
        try:
            header = self.header()
        except ApplianceError:
            return ""
        left_out = list(self.found.left_out if self.found else ())
        if "template" in left_out and (self.template_path or "tokenizer.chat_template" in header.metadata):
            left_out.remove("template")
        if left_out and "chat" in self.tasks:
            return f"It is served without Ollama's {' and '.join(left_out)}. {self._instead}"
        return ""

    @property
    def description(self) -> str:
        return " ".join(filter(None, [self.config.description, self.warning]))

    @property
    def senses(self) -> list[str]:
        """The media that its projector takes: "image", "audio" or both."""
        metadata = read_header(self.projector).metadata if self.projector else {}
        encoders = {"image": "vision", "audio": "audio"}
        return [sense for sense, name in encoders.items() if metadata.get(f"clip.has_{name}_encoder")]

    @property
    def tier(self) -> Tier:
        if self.config.tier:
            return self.tiers[self.config.tier]
        architecture = self.header().architecture
        suited = (tier for tier in self.tiers.values() if architecture in tier.architectures)
        return next(suited, self.tiers[GENERAL_TIER])

    @property
    def own_sampling(self) -> Preset:
        """What its makers advise, as the file states it."""
        metadata = self.header().metadata
        stated = {name: metadata.get(f"general.sampling.{key}") for key, name in _FILE_SAMPLING.items()}
        values: dict[str, Any] = {
            name: round(value, 6)  # stored in 32 bits, 0.95 is 0.949999988
            for name, value in stated.items()
            if isinstance(value, int | float) and math.isfinite(value)
        }
        return Preset(**values)

    @property
    def files(self) -> list[Path]:
        if self.config.url:
            return []
        return [*(self.path.with_name(name) for name in shard_names(self.path.name)), *self.parts.values()]

    @property
    def adapter_files(self) -> list[Path]:
        """Those that are there. Loading the model says which is not."""
        return [path for adapter in self.config.adapters if (path := Path(adapter.path)).is_file()]

    @property
    def installed(self) -> bool:
        return all(path.is_file() for path in self.files)

    @property
    def size(self) -> int:
        if self.files and self.installed:
            return sum(path.stat().st_size for path in self.files)
        return int((self.config.size_gb or 0) * 1e9)

    @property
    def fingerprint(self) -> str:
        """Changes when the weights do. Hashing them would take minutes."""
        files = filter(None, [*self.files, self.projector, *self.adapter_files])
        return " ".join(f"{path.name} {path.stat().st_size} {path.stat().st_mtime_ns}" for path in files)

    def versions(self) -> list[tuple[int, int, int]]:
        """Of each file that loading it reads, to tell that one has been replaced."""
        paths = [*self.files, self.projector, self.template_path, *self.adapter_files]
        versions = self.draft.versions() if self.draft else []
        for path in filter(None, paths):
            with contextlib.suppress(OSError):  # loading it will say what is wrong
                status = path.stat()
                versions.append((status.st_size, status.st_mtime_ns, status.st_ino))
        return versions

    def header(self) -> GgufHeader:
        return read_header(self.files[0])

    def tensor_bytes(self) -> dict[str, int]:
        return {name: size for path in self.files for name, size in read_header(path).tensor_bytes.items()}
