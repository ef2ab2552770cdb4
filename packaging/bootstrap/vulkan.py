"""Finds what compiling ggml's Vulkan back end needs."""

import os
import re
import shutil
import sys
from pathlib import Path

from bootstrap.debian_packages import mirror, unpack_debian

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
        if not mirror():
            raise SystemExit(_ADVICE)
        unpack_debian(headers, ["libvulkan-dev"])  # Debian 12's are too old
    return {"Vulkan_INCLUDE_DIR": (headers / "usr" / "include").as_posix()}
