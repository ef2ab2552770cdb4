"""What all of the benchmark's races share."""

import importlib
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import tomlkit

from appliance.bench.server_process import OwnServer, ServerProcess
from appliance.store.home import Home
from appliance.store.settings import save_settings
from appliance.system.cores import default_threads
from benchmarks.llama_server import LlamaServer, llama_server
from bootstrap.native import ROOT

QWEN_PRESET = {"temperature": 0.7, "top_p": 0.8, "top_k": 20, "presence_penalty": 1.5}


def support_module(name: str) -> ModuleType:
    """The tests make the models that are raced."""
    if str(ROOT) not in sys.path:
        sys.path.insert(0, str(ROOT))
    return importlib.import_module(f"tests.support.{name}")


@dataclass(frozen=True)
class Setup:
    folder: Path
    runs: int
    model: Path | None = None  # in place of each race's own
    context: int = 8192  # of the starter
    kernels: str = "auto"  # the cpu_kernels setting
    peers: list[list[str]] = field(default_factory=list)  # other servers that take llama-server's flags
    layers: int | None = None  # in place of each made model's own
    small_card: float = 12  # GiB
    vulkan: bool = False
    worker: str | None = None  # whose card to use

    def recipe(self, maker: str, **options: Any) -> Any:
        options |= {"layers": self.layers} if self.layers else {}
        return getattr(support_module("models.full_size"), maker)(**options)

    def small_model(self) -> Path:
        return self.model or Path(support_module("files").starter())

    def ours(
        self, model: Path | None = None, settings: dict[str, Any] | None = None, **config: Any
    ) -> OwnServer:
        home = Home(
            Path(tempfile.mkdtemp(dir=self.folder))
        )  # so that it finds no other's prompts on the disk
        save_settings(home, cpu_kernels=self.kernels, **settings or {})
        table = {"path": str(model or self.small_model())} | ({} if model else {"context": self.context})
        catalogue = {"default": "raced", "search_other_apps": False, "models": {"raced": table | config}}
        home.catalogue.write_text(tomlkit.dumps(catalogue), "utf-8")
        return OwnServer(home)

    def theirs(
        self, *flags: str, model: Path | None = None, kind: type[LlamaServer] = LlamaServer
    ) -> ServerProcess:
        sizes = ["--threads", str(default_threads()), "--ctx-size", str(self.context)]
        return llama_server([*sizes, "--model", str(model or self.small_model()), *flags], kind)
