"""The project works when installed away from its checkout."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from bootstrap.environment import CONSTRAINTS, PYTHON, VENV
from bootstrap.native import ROOT, cmake_flags, is_x86
from bootstrap.wheels import engine_wheel
from conversion.starter_file import starter_file
from tests.support.server import Server, environment, make_home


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


@pytest.mark.thorough
def test_an_installed_copy_serves(tmp_path):
    install(ROOT, target := tmp_path / "installed")
    assert (target / "appliance" / "models" / "models.toml").exists()
    assert len(list(target.glob("appliance_kernels/appliance-kernels.*"))) == is_x86()
    assert len(list(target.glob("appliance_starter/*.gguf"))) == 1
    # -S leaves out the editable install, which would hide a file missing from the wheel.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    with Server(
        make_home(tmp_path / "home"), command=[sys.executable, "-S", "-m", "appliance"], PYTHONPATH=path
    ) as server:
        assert server.say(max_tokens=3)


def pip(python, *arguments):
    subprocess.run([python, "-m", "pip", "--quiet", *arguments], check=True)


@pytest.fixture(scope="module")
def new_python(tmp_path_factory):
    """That of an empty environment."""
    folder = tmp_path_factory.mktemp("environment")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    return folder / PYTHON.relative_to(VENV)


def built_wheel(python, folder):
    pip(python, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(*_):
    return f"git+{ROOT.as_uri()}"


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_one_pip_command_reaches_a_first_answer(new_python, source, tmp_path):
    """The engine's wheel is set-up's, or pip would compile the same source again."""
    engine = engine_wheel(Path(sys.executable), cmake_flags())
    options = ["--no-compile", "--find-links", engine.parent, "--constraint", CONSTRAINTS]
    pip(new_python, "uninstall", "--yes", "llm-appliance")
    pip(new_python, "install", *options, source(new_python, tmp_path))
    variables = environment(APPLIANCE_HOME=str(tmp_path / "home"))
    variables.pop("PYTHONPATH", None)
    command = [
        new_python.with_name("appliance"),
        "ask",
        "--max-tokens",
        "30",
        "What is the capital of Japan?",
    ]
    done = subprocess.run(
        command, cwd=tmp_path, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    print(done.stdout)
    assert "Tokyo" in done.stdout, done.stderr
