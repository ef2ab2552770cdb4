"""Adds the starter model to the project's wheel, and the CPU kernels wherever they compile."""

import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class BuildHook(BuildHookInterface):  # type: ignore[misc]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        sys.path.append(str(Path(self.root, "packaging")))
        from bootstrap import kernels, native
        from conversion.starter_file import NAME, starter_file

        build_data["force_include"][str(starter_file())] = f"appliance_starter/{NAME}"
        # For an editable install, set-up installs the kernels by themselves, and again whenever they change.
        if version == "editable" or not native.is_x86():
            return
        try:
            wheel = kernels.kernels_wheel(Path(sys.executable))
        except (native.StepFailed, OSError) as failure:
            self.app.display_warning(f"{failure}\nGoing on with llama.cpp's slower kernels.")
            return
        with zipfile.ZipFile(wheel) as archive:
            for name in archive.namelist():
                if name.startswith("appliance_kernels/"):
                    build_data["force_include"][archive.extract(name, self._scratch.name)] = name
        build_data.update(pure_python=False, tag="-".join(wheel.stem.split("-")[-3:]))

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
