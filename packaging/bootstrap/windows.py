"""What set-up must do differently on Windows: find Visual Studio, keep it busy, and keep paths short."""

import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

MAX_PATH_LENGTH = 259  # unless long paths are switched on, which by default they are not
MAX_CHECKOUT_LENGTH = 100  # the rest is for .venv

# MSBuild otherwise compiles a project's files one by one. CMake's other generators ignore this.
PARALLEL_MSBUILD = "set(CMAKE_VS_GLOBALS UseMultiToolTask=true EnforceProcessCountAcrossBuilds=true)\n"
# Its idle workers would otherwise stay for a quarter of an hour, holding files that we delete.
MSBUILD_ENVIRONMENT = {"MSBUILDDISABLENODEREUSE": "1"}


def compiled_files(log: bytes) -> int:
    """MSBuild gives no percentage, but its compiler names each file on a line of its own."""
    return len(re.findall(rb"^\s*[\w.+-]+\.(?:c|cc|cpp|cxx|cu)\s*$", log, re.MULTILINE))


def _visual_studio() -> Path | None:
    programs = os.environ.get("PROGRAMFILES(X86)", "C:/Program Files (x86)")
    finder = Path(programs, "Microsoft Visual Studio", "Installer", "vswhere.exe")
    if not finder.exists():
        return None
    tools = [f"Microsoft.VisualStudio.Component.VC.Tools.{cpu}" for cpu in ("x86.x64", "ARM64")]
    query = ["-products", "*", "-prerelease", "-latest", "-requiresAny", "-requires", *tools]
    answer = subprocess.run([finder, *query, "-utf8", "-property", "installationPath"], capture_output=True)
    return Path(found) if (found := answer.stdout.decode().strip()) else None


def has_compiler() -> bool:
    if shutil.which("cl") or os.environ.get("CXX") or os.environ.get("CMAKE_GENERATOR"):
        return True  # a developer's prompt, or a compiler of the user's choice
    return bool(_visual_studio())


@functools.cache
def developer_environment() -> dict[str, str]:
    """The variables of Visual Studio's prompt for x64, which Ninja needs and MSBuild does not."""
    if os.environ.get("VSCMD_ARG_TGT_ARCH") == "x64" or not (studio := _visual_studio()):
        return {}
    script = studio / "VC" / "Auxiliary" / "Build" / "vcvars64.bat"
    listing = subprocess.run(f'cmd /d /u /s /c ""{script}" >nul 2>&1 && set"', capture_output=True).stdout
    lines = listing.decode("utf-16-le", "replace").splitlines()
    return {
        name.upper(): value for name, _, value in (line.partition("=") for line in lines) if name and value
    }


def _has_long_paths() -> bool:
    if sys.platform != "win32":
        return True
    import winreg

    try:
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, r"SYSTEM\CurrentControlSet\Control\FileSystem") as key:
            return bool(winreg.QueryValueEx(key, "LongPathsEnabled")[0])
    except OSError:
        return False


def require_short_checkout(checkout: Path) -> None:
    if len(str(checkout)) > MAX_CHECKOUT_LENGTH and not _has_long_paths():
        raise SystemExit(
            f"[set-up] This folder's path is too long for Windows. "
            f"Move it to one of at most {MAX_CHECKOUT_LENGTH} characters, then run this again."
        )
