"""Mesa's software Vulkan driver, installed once in the user's cache. Linux only, with micromamba on the PATH.

Not the system's: Debian 12 has Mesa 22.3, which crashes after llama.cpp has replaced a buffer.
"""

import subprocess

from bootstrap import native

VERSION = "26.2.3"


def variables():
    """Those that make it a program's only GPU."""
    folder = native.cache_folder() / f"mesa-{VERSION}"
    manifest = folder / "share/vulkan/icd.d/lvp_icd.x86_64.json"
    if not manifest.exists():
        package = f"mesa-lavapipe={VERSION}"
        subprocess.run(
            ["micromamba", "create", "-qy", "-c", "conda-forge", "-p", folder, package], check=True
        )
    return {
        "GGML_VK_VISIBLE_DEVICES": "0",
        "VK_ICD_FILENAMES": str(manifest),
        "LD_LIBRARY_PATH": str(folder / "lib"),  # for its newer libstdc++
    }
