"""Our CPU kernels for Windows, cross-compiled with mingw."""

from pathlib import Path

from bootstrap.kernels import SOURCE, source_digest
from bootstrap.native import run_logged
from wine.engine import COMPILER
from wine.layers import SITE_PACKAGES, cached, scratch_folder

_FLAGS = ["-DCMAKE_SYSTEM_NAME=Windows", f"-DCMAKE_CXX_COMPILER={COMPILER}", "-DKERNELS_WERROR=ON"]


def _make(layer: Path) -> None:
    with scratch_folder() as build:
        options = ["-G", "Ninja", f"-DCMAKE_INSTALL_PREFIX={layer / SITE_PACKAGES}", *_FLAGS]
        run_logged("Configuring the kernels for Windows", ["cmake", "-S", SOURCE, "-B", build, *options])
        run_logged("Compiling the kernels for Windows", ["cmake", "--build", build, "--target", "install"])


def kernels_layer() -> Path:
    return cached("kernels", [source_digest(), _FLAGS], _make)
