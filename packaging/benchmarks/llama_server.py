"""The llama-server that the benchmark races, built from the engine's own source archive and flags."""

import os
import shutil
import sys
from pathlib import Path

import httpx2

from appliance.bench.server_process import ServerProcess
from bootstrap.environment import PYTHON, SCRIPTS
from bootstrap.native import build_folder, cmake_flags, require_compiler, run_logged, unpack_source

SERVER_FLAGS = [
    "-DCMAKE_BUILD_TYPE=Release",
    "-DLLAVA_BUILD=OFF",
    "-DLLAMA_BUILD_TOOLS=ON",
    "-DLLAMA_BUILD_SERVER=ON",
    "-DLLAMA_USE_PREBUILT_UI=OFF",
]


def llama_server() -> Path:
    flags = [*SERVER_FLAGS, *cmake_flags()]
    folder = build_folder("llama-server", flags)
    build = folder / "build"
    name = "llama-server.exe" if sys.platform == "win32" else "llama-server"
    if not (folder / "complete").exists():
        require_compiler()
        if not shutil.which("cmake"):
            run_logged("Installing CMake", [PYTHON, "-m", "pip", "install", "cmake"])
        cmake = shutil.which("cmake") or SCRIPTS / "cmake"
        source = unpack_source(PYTHON, folder)
        run_logged("Configuring llama-server", [cmake, "-S", source, "-B", build, *flags])
        jobs = str(os.cpu_count() or 2)
        run_logged(
            "Compiling llama-server. This happens once and takes 6 to 25 minutes",
            [cmake, "--build", build, "--config", "Release", "--target", "llama-server", "--parallel", jobs],
        )
        (folder / "complete").touch()
    return next(path for path in build.rglob(name) if path.is_file())


class SavingSlots(ServerProcess):
    """llama-server keeps a prompt over a restart only if its client has it saved and restored."""

    def slot(self, action: str, number: int = 0) -> None:
        url, body = f"{self.target.url}/slots/{number}?action={action}", {"filename": "slot.bin"}
        httpx2.post(url, json=body, trust_env=False, verify=False, timeout=60).raise_for_status()

    def restart(self) -> None:
        self.slot("save")
        super().restart()

    def recall(self) -> None:
        self.slot("restore")
