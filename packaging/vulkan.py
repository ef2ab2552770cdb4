"""Finds what compiling ggml's Vulkan back end needs."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

OLDEST_HEADERS = 275
_ADVICE = (
    "[set-up] The GPU build needs a current Vulkan SDK, with VULKAN_SDK set. "
    "On Debian or Ubuntu, these packages will do: glslc libvulkan-dev spirv-headers"
)


def vulkan_definitions(cache: Path) -> dict[str, str]:
    """CMake definitions to add on this machine."""
    if os.environ.get("VULKAN_SDK"):
        return {}
    header = Path("/usr/include/vulkan/vulkan_core.h")
    if sys.platform != "linux" or not header.exists() or not shutil.which("glslc"):
        raise SystemExit(_ADVICE)
    version = re.search(r"#define VK_HEADER_VERSION (\d+)", header.read_text())
    if version and int(version[1]) >= OLDEST_HEADERS:
        return {}
    headers = cache / "vulkan-headers"
    if not headers.exists():
        _unpack_debian_13_headers(headers)
    return {"Vulkan_INCLUDE_DIR": (headers / "usr" / "include").as_posix()}


def _unpack_debian_13_headers(destination: Path) -> None:
    """Debian 12's are too old. apt fetches the next release's from the same mirror, and installs nothing."""
    if not shutil.which("apt-get"):
        raise SystemExit(_ADVICE)
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Codename: bookworm", "Label: Debian"]
    if not (mirrors := subprocess.check_output(query, text=True).split()):
        raise SystemExit(_ADVICE)
    with tempfile.TemporaryDirectory(dir=destination.parent) as name:
        scratch = Path(name)
        (scratch / "lists" / "partial").mkdir(parents=True)
        keyring = "/usr/share/keyrings/debian-archive-keyring.gpg"
        (scratch / "sources.list").write_text(f"deb [signed-by={keyring}] {mirrors[0]} trixie main\n")
        places = {
            "Etc::SourceList": "sources.list",
            "Etc::SourceParts": "none",
            "State::Lists": "lists",
            "Cache": ".",
        }
        apt = ["apt-get", "-qq", *(f"-oDir::{key}={scratch / place}" for key, place in places.items())]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "download", "libvulkan-dev"], cwd=scratch, check=True)
        subprocess.run(["dpkg-deb", "-x", next(scratch.glob("*.deb")), scratch / "files"], check=True)
        (scratch / "files").replace(destination)
