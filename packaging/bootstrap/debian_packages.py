"""Unpacks Debian's packages from the mirror that apt is set to use. Nothing is installed."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


def mirror() -> str | None:
    if not shutil.which("apt-get"):
        return None
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    return next(iter(subprocess.check_output(query, text=True).split()), None)


def unpack_debian(
    destination: Path, alone: Sequence[str], with_dependencies: Sequence[str] = (), release: str = "trixie"
) -> None:
    with tempfile.TemporaryDirectory(dir=destination.parent) as name:
        scratch = Path(name)
        for folder in ("lists", "archives"):
            (scratch / folder / "partial").mkdir(parents=True)
        (scratch / "status").touch()
        (scratch / "sources.list").write_text(f"deb [signed-by={KEYRING}] {mirror()} {release} main\n")
        places = {
            "Etc::SourceList": "sources.list",
            "Etc::SourceParts": "none",
            "State::Lists": "lists",
            "State::status": "status",
            "Cache": ".",
        }
        apt = ["apt-get", "-qq", "-oAcquire::Retries=3", "-oAPT::Sandbox::User=root"]
        apt += [f"-oDir::{key}={scratch / place}" for key, place in places.items()]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "download", *alone], cwd=scratch, check=True)
        closure = ["install", "--download-only", "--no-install-recommends", *with_dependencies]
        subprocess.run([*apt, *closure], check=True)
        for package in sorted(scratch.rglob("*.deb")):
            subprocess.run(["dpkg-deb", "-x", package, scratch / "files"], check=True)
        (scratch / "files").replace(destination)
