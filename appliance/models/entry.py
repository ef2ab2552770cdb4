"""One model of the catalogue, and its files."""

from dataclasses import dataclass, field
from pathlib import Path

from appliance.models.config import ModelConfig
from appliance.models.discovery import shard_names
from appliance.models.gguf_header import GgufHeader, read_header
from appliance.models.starter import packaged_starter
from appliance.models.tiers import Tier

GENERAL_TIER = "general"


@dataclass(frozen=True)
class ModelEntry:
    id: str
    config: ModelConfig
    path: Path
    template_path: Path | None
    source: str = field(compare=False)  # where it was listed or found
    tiers: dict[str, Tier] = field(repr=False)
    draft: "ModelEntry | None" = None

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
    def files(self) -> list[Path]:
        if self.needs_conversion:
            return [packaged_starter()]
        return [self.path.with_name(name) for name in shard_names(self.path.name)]

    @property
    def installed(self) -> bool:
        return all(path.is_file() for path in self.files)

    @property
    def size(self) -> int:
        if self.installed:
            return sum(path.stat().st_size for path in self.files)
        return int((self.config.size_gb or 0) * 1e9)

    @property
    def fingerprint(self) -> str:
        """Changes when the weights do. Hashing them would take minutes."""
        return " ".join(f"{path.name} {path.stat().st_size} {path.stat().st_mtime_ns}" for path in self.files)

    def header(self) -> GgufHeader:
        return read_header(self.files[0])

    def tensor_bytes(self) -> dict[str, int]:
        return {name: size for path in self.files for name, size in read_header(path).tensor_bytes.items()}
