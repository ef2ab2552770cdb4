"""The real coding agents, installed once in the user's cache. Linux only.

`python -m tests.support.clients.agents` installs them all.
"""

import os
import subprocess
import sys

from tests.support.hosts.isolated import clean_environment
from tests.support.installs import FOLDER, install_from_conda, install_once

_NODE = "nodejs=24"  # Qwen Code needs a newer one than stable Debian has
PACKAGES = {
    "codex": "@openai/codex@0.177.3",
    "claude-code": "@anthropic-ai/claude-code@2.1.357",
    "opencode": "opencode-ai@1.19.5",
    "qwen-code": "@qwen-code/qwen-code@0.24.4",
    "pi": "@mariozechner/pi-coding-agent@0.73.1",
    "aider": "aider-chat==0.86.2",
}


def _install_from_npm(folder, package):
    """Its own install scripts are run without a network."""
    options, node = ["-g", "--prefix", folder], FOLDER / "node/bin"
    command = ["npm", "install", *options, "--ignore-scripts", "--no-audit", "--no-fund", package]
    subprocess.run(command, env=os.environ | {"PATH": f"{node}:{os.environ['PATH']}"}, check=True)
    command = ["unshare", "--user", "--map-root-user", "--net", "npm", "rebuild", *options]
    subprocess.run(command, env=clean_environment(folder, node), check=True)


def _install_from_pypi(folder, package):
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin/pip", "install", "-q", package], check=True)


def install(agent, **_):
    """It needs a network, so call it before going where there is none."""
    install_once("node", _NODE, install_from_conda)
    package = PACKAGES[agent]
    install_once(agent, package, _install_from_pypi if "==" in package else _install_from_npm)


def folders(agent):
    """For the PATH."""
    return [FOLDER / agent / "bin", FOLDER / "node/bin"]


if __name__ == "__main__":
    for name in PACKAGES:
        install(name)
