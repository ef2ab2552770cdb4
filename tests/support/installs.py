"""Other people's programs, installed once in the user's cache."""

import shutil
import subprocess

from bootstrap import native

FOLDER = native.cache_folder() / "clients"


def install_once(name, package, installer):
    """Calls `installer(FOLDER / name, package)`, unless that has run to its end before."""
    stamp = FOLDER / name / "installed"
    if not (stamp.exists() and stamp.read_text() == package):
        shutil.rmtree(stamp.parent, ignore_errors=True)
        installer(stamp.parent, package)
        stamp.write_text(package)


def install_from_conda(folder, package):
    subprocess.run(["micromamba", "create", "-qy", "-c", "conda-forge", "-p", folder, package], check=True)
