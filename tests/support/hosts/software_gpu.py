"""Mesa's software Vulkan driver, installed once in the user's cache. Linux only.

Not the system's: Debian 12 has Mesa 22.3, which crashes after llama.cpp has replaced a buffer.
"""

from tests.support.installs import from_conda


def variables():
    """Those that make it a program's only GPU."""
    mesa = from_conda("mesa", "mesa-lavapipe=26.2.3")
    loader = from_conda("vulkan-loader", "libvulkan-loader=1.4.341.0")
    return {
        "GGML_VK_VISIBLE_DEVICES": "0",
        "GGML_VK_DISABLE_F16": "1",  # or it is wrong past the last whole 128 tokens of a batch
        "VK_ICD_FILENAMES": str(mesa / "share/vulkan/icd.d/lvp_icd.x86_64.json"),
        "LD_LIBRARY_PATH": f"{mesa / 'lib'}:{loader / 'lib'}",  # Mesa needs a newer libstdc++ too
    }
