"""Builds llama-cpp-python once per version, flags and CPU, and keeps the result in the user's cache.

Standard library only: this runs before anything is installed.
"""

import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from pathlib import Path

from vulkan import vulkan_definitions

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = "llama-cpp-python"
SOURCE_SHA256 = "0570c9736b5e2a239b651da18687238eeba7fc2369dcdfd8cbb009dc1321e23f"
PROGRESS_SECONDS = 20

# llama-cpp-python forces llama-common on, but never loads it. A plain variable set after each
# project() call shadows the forced one, which saves two fifths of the build.
WITHOUT_COMMON = "set(LLAMA_BUILD_COMMON OFF)\n"
PORTABLE_FLAGS = [
    "-DGGML_NATIVE=OFF",
    "-DGGML_BACKEND_DL=ON",
    "-DGGML_CPU_ALL_VARIANTS=ON",
    "-DGGML_RPC=ON",
    "-DGGML_RPC_RDMA=OFF",  # it would need a library that few machines have
    "-DCMAKE_INSTALL_BINDIR=llama_cpp/lib",  # where the back ends go
]


def say(message: str) -> None:
    print(f"[set-up] {message}", file=sys.stderr, flush=True)


def cache_folder() -> Path:
    """Where builds and test models are kept, outside any checkout."""
    if chosen := os.environ.get("APPLIANCE_BUILD_CACHE"):
        folder = Path(chosen).resolve()
    elif sys.platform == "win32":
        folder = Path(os.environ["LOCALAPPDATA"]) / "appliance-build"
    elif sys.platform == "darwin":
        folder = Path.home() / "Library/Caches/appliance-build"
    else:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "appliance-build"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def pinned_version() -> str:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return next(str(line).split("==")[1] for line in project["dependencies"] if line.startswith(PACKAGE))


def cmake_flags(variant: str = "native") -> list[str]:
    """The variants: native suits only this CPU; portable runs anywhere and finds a GPU; cuda adds to that."""
    flags = []
    if variant != "native":
        flags = [*PORTABLE_FLAGS, "-DGGML_METAL=ON" if sys.platform == "darwin" else "-DGGML_VULKAN=ON"]
        flags += ["-DGGML_CUDA=ON"] if variant == "cuda" else []
    return flags + os.environ.get("CMAKE_ARGS", "").split()


def cpu_identity() -> str:
    """A native build uses every instruction of the CPU that compiled it, so it may not run on another."""
    try:
        features = re.search(r"^(flags|Features)\s*:(.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    except OSError:
        features = None
    return features[2] if features else platform.processor()


def build_folder(name: str, flags: list[str]) -> Path:
    cpu = "any" if "-DGGML_NATIVE=OFF" in flags else cpu_identity()
    identity = [sys.platform, platform.machine(), *platform.libc_ver(), cpu, *flags]
    digest = hashlib.sha256("\n".join(identity).encode()).hexdigest()[:12]
    return cache_folder() / f"{name}-{pinned_version()}-{digest}"


def run_logged(what: str, command: list[str | Path], env: dict[str, str] | None = None) -> None:
    """Run a long command with its output in a file, telling the user that it is still alive."""
    started = time.monotonic()
    handle, name = tempfile.mkstemp(".log", "build-", cache_folder())
    log = Path(name)
    say(f"{what} ...")
    environment = os.environ | (env or {})
    with (
        os.fdopen(handle, "wb") as output,
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT, env=environment
        ) as process,
    ):
        while process.poll() is None:
            try:
                process.wait(PROGRESS_SECONDS)
            except subprocess.TimeoutExpired:
                steps = re.findall(rb"^\s*\[(\d+/\d+| *\d+%)\]", log.read_bytes(), re.MULTILINE)
                step = f", at {steps[-1].decode().strip()}" if steps else ""
                say(f"  still working after {time.monotonic() - started:.0f} s{step}")
    if process.returncode:
        tail = "\n".join(log.read_text("utf-8", "replace").splitlines()[-25:])
        raise SystemExit(f"{tail}\n[set-up] Failed: {what}. The whole log is in {log}")
    log.unlink()


def source_archive(python: Path) -> Path:
    version = pinned_version()
    archive = cache_folder() / f"llama_cpp_python-{version}.tar.gz"
    if not archive.exists():
        with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
            options = ["--no-deps", "--no-binary", PACKAGE, "--dest", scratch, f"{PACKAGE}=={version}"]
            run_logged(f"Downloading the source of {PACKAGE}", [python, "-m", "pip", "download", *options])
            downloaded = Path(scratch, archive.name)
            if hashlib.sha256(downloaded.read_bytes()).hexdigest() != SOURCE_SHA256:
                raise SystemExit(f"[set-up] {archive.name} does not have the expected SHA-256; not using it.")
            downloaded.replace(archive)
    return archive


def unpack_source(python: Path, destination: Path, under: str = "") -> Path:
    """Unpack the archive, or one folder of it, and return that folder."""
    top = f"llama_cpp_python-{pinned_version()}/{under}"
    with tarfile.open(source_archive(python)) as archive:
        # Plain files only: Windows cannot make links, and the hash has vouched for the names.
        for member in archive:
            if member.isfile() and member.name.startswith(top) and "/.git/" not in member.name:
                target = destination / member.name
                target.parent.mkdir(parents=True, exist_ok=True)
                content = archive.extractfile(member)
                assert content
                target.write_bytes(content.read())
    return destination / top


def require_compiler() -> None:
    # On Windows, CMake finds Visual Studio without it being on the path.
    compilers = (*shlex.split(os.environ.get("CXX", ""))[:1], "c++", "g++", "clang++")
    if sys.platform != "win32" and not any(map(shutil.which, compilers)):
        raise SystemExit("[set-up] No C++ compiler found. Install g++ or clang, then run this again.")


def engine_wheel(python: Path, flags: list[str]) -> Path:
    folder = build_folder("engine", flags)
    if wheel := next(folder.glob("*.whl"), None):
        return wheel
    require_compiler()
    archive = source_archive(python)
    with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
        include = Path(scratch, "without-common.cmake")
        include.write_text(WITHOUT_COMMON)
        definitions = {"CMAKE_PROJECT_INCLUDE": include.as_posix()}
        if "-DGGML_VULKAN=ON" in flags:
            definitions |= vulkan_definitions(cache_folder())
        # As settings of their own, because CMAKE_ARGS is split at spaces and home folders have them.
        settings = [f"--config-settings=cmake.define.{name}={value}" for name, value in definitions.items()]
        minutes = "10 to 40" if "-DGGML_BACKEND_DL=ON" in flags else "3 to 15"
        run_logged(
            f"Compiling llama.cpp. This happens once and takes {minutes} minutes",
            [python, "-m", "pip", "wheel", "-v", "--no-deps", *settings, "--wheel-dir", scratch, archive],
            {"CMAKE_ARGS": " ".join(flags), "CMAKE_BUILD_PARALLEL_LEVEL": str(os.cpu_count() or 2)},
        )
        built = next(Path(scratch).glob("*.whl"))
        folder.mkdir(exist_ok=True)
        return built.replace(folder / built.name)
