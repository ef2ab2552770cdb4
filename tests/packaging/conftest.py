import os
import subprocess
import sys
from pathlib import Path

import pytest

from bootstrap.environment import module_arguments
from bootstrap.native import ROOT
from tests.support.hosts.executable import NAME, Machine
from tests.support.hosts.wine import UNDER_WINE


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    if chosen := os.environ.get("APPLIANCE_EXECUTABLE"):
        return Path(chosen)
    output = tmp_path_factory.mktemp("dist")
    # Wine's environment is made from outside, and has no compiler.
    under_wine = [*module_arguments("freezing.freeze"), "--engine", "Z:/engine.whl"]
    command = under_wine if UNDER_WINE else [ROOT / "packaging" / "build.py", "--quick"]
    subprocess.run([sys.executable, *command, "--output", output], check=True)
    assert "llama.cpp" in (output / "THIRD-PARTY-LICENCES.txt").read_text("utf-8")
    return output / NAME


@pytest.fixture
def machine(tmp_path, built):
    return Machine(tmp_path, built)


@pytest.fixture
def released(tmp_path):
    return Machine(tmp_path, ROOT / "dist" / NAME)
