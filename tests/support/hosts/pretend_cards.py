"""The real engine, with back ends for cards that are not there. Linux only."""

import hashlib
import shutil
import subprocess
from pathlib import Path

import psutil

from appliance.engine.llama import FOLDER
from tests.support import files

_SOURCE = Path(__file__).with_name("pretend_card.cpp")
_MODULES = {"CUDA": "libggml-cuda.so", "ROCm": "libggml-hip.so"}
TOTAL_MB = 3072


def _module(backend):
    def make(path):
        shutil.copy(files.upstream("ggml/src/ggml-backend-impl.h"), path.with_name("ggml-backend-impl.h"))
        headers = [f"-I{path.parent}", f"-I{files.upstream('ggml/include')}"]
        options = ["-std=c++17", "-shared", "-fPIC", f'-DNAME="{backend}"', *headers]
        subprocess.run(
            ["c++", *options, _SOURCE, f"-L{FOLDER}", "-lggml", "-lggml-base", "-o", path], check=True
        )

    version = hashlib.sha256(_SOURCE.read_bytes() + files.native.pinned_version().encode()).hexdigest()[:12]
    return files.cached(f"pretend-{backend}-{version}.so", make)


class PretendCards:
    """One for each of these back ends, in place of any that the engine really has."""

    def __init__(self, folder, *backends):
        self.folder = folder
        folder.mkdir()
        for library in FOLDER.iterdir():
            if not any(kind in library.name for kind in ("cuda", "hip", "vulkan")):
                (folder / library.name).symlink_to(library)
        for backend in backends:
            shutil.copy(_module(backend), folder / _MODULES[backend])
        self.variables = {"LLAMA_CPP_LIB_PATH": str(folder), "PRETEND_CARDS": str(folder)}

    def fault(self, backend, fault):
        (self.folder / f"{backend}.fault").write_text(fault)

    def others_take(self, backend, megabytes):
        (draft := self.folder / "draft").write_text(str(megabytes << 20))
        draft.replace(self.folder / f"{backend}.taken")

    def update(self, backend):
        (self.folder / _MODULES[backend]).touch()

    def has_worked(self, backend):
        """Since this was last asked."""
        answer = (path := self.folder / f"{backend}.worked").exists()
        path.unlink(missing_ok=True)
        return answer


def holders(server, library):
    """The server's processes that have a library with this in its name open."""
    root, found = psutil.Process(server.process.pid), []
    for process in (root, *root.children(recursive=True)):
        try:
            found += [process] * any(library in region.path for region in process.memory_maps())
        except psutil.NoSuchProcess:
            continue
    return found
