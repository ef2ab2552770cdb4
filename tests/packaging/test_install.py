"""The project works when installed away from its checkout."""

import os
import subprocess
import sys
import sysconfig

import pytest

from bootstrap.native import ROOT, is_x86
from conversion.starter_file import starter_file
from tests.support.server import Server, make_home


def install(source, target):
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", target, source], check=True
    )


@pytest.mark.thorough
@pytest.mark.posix
def test_it_installs_where_the_kernels_do_not_compile(tmp_path, monkeypatch):
    (cache := tmp_path / "cache").mkdir()
    (cache / (starter := starter_file().parent).name).symlink_to(starter)
    monkeypatch.setenv("APPLIANCE_BUILD_CACHE", str(cache))
    monkeypatch.setenv("CXX", "false")
    install(ROOT, target := tmp_path / "installed")
    assert (target / "appliance").exists() and not (target / "appliance_kernels").exists()


@pytest.mark.parametrize(
    "source",
    [
        pytest.param(ROOT, marks=pytest.mark.thorough),
        pytest.param(f"git+{ROOT.as_uri()}", marks=pytest.mark.slow),
    ],
)
def test_an_installed_copy_serves(source, tmp_path):
    install(source, target := tmp_path / "installed")
    assert (target / "appliance" / "models" / "models.toml").exists()
    assert len(list(target.glob("appliance_kernels/appliance-kernels.*"))) == is_x86()
    # -S leaves out the editable install, which would hide a file missing from the wheel.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    with Server(
        make_home(tmp_path / "home"), command=[sys.executable, "-S", "-m", "appliance"], PYTHONPATH=path
    ) as server:
        assert server.say(max_tokens=3)
