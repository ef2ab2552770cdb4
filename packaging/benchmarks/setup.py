"""What all of the benchmark's races share."""

import importlib
import statistics
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from appliance.bench.workloads import Result, Workload
from bootstrap.native import ROOT


@dataclass(frozen=True)
class Setup:
    program: list[str]
    context: str
    llama_server: list[str]
    peers: list[list[str]]  # other servers that take llama-server's flags
    model: Path
    folder: Path
    runs: int
    kernels: str  # the cpu_kernels setting

    def ours(self, model: Path | None = None, context: str | None = None) -> list[str]:
        home = tempfile.mkdtemp(dir=self.folder)  # so that no race finds another's prompts on the disk
        Path(home, "settings.toml").write_text(f'cpu_kernels = "{self.kernels}"', "utf-8")
        serve = ["serve", "--rate-limit", "0", "--ctx", context or self.context]
        return [*self.program, *serve, "--home", home, "--model", str(model or self.model)]

    def theirs(self, model: Path | None = None) -> list[str]:
        return [*self.llama_server, "--model", str(model or self.model)]


def support_module(name: str) -> ModuleType:
    """The tests make the models that are raced."""
    sys.path.insert(0, str(ROOT))
    return importlib.import_module(f"tests.support.{name}")


def quartiles(workload: Workload, ours: list[Result], theirs: list[Result]) -> list[float]:
    """Of the ratio in each run."""
    ratios = [workload.speedup(a.value, b.value) for a, b in zip(ours, theirs, strict=True)]
    return statistics.quantiles(ratios, method="inclusive") if len(ratios) > 1 else 3 * ratios
