"""Which kernels a user gets, and how they are told."""

import pytest

from appliance.engine.llama import kernels
from appliance.engine.llama.kernels import LIBRARY_VARIABLE
from tests.kernels.graphs import targets
from tests.support.server import Server, run


@pytest.mark.wine
def test_they_are_on_by_default(home):
    assert f"Kernels: Appliance's, for {targets()[0]}" in run("doctor", home=home.root).stdout


@pytest.mark.thorough
def test_one_setting_turns_them_off(home):
    home.settings.write_text('cpu_kernels = "off"')
    with Server(home.root, "--ctx", 512) as server:
        assert server.say(max_tokens=2)
    assert 'CPU kernels: llama.cpp\'s, as cpu_kernels is "off"' in home.log.read_text()


@pytest.mark.thorough
def test_a_library_that_does_not_load_is_done_without(home, tmp_path):
    (broken := tmp_path / "appliance-kernels.so").write_text("not a library")
    report = run("doctor", home=home.root, **{LIBRARY_VARIABLE: str(broken)}).stdout
    assert "Kernels: llama.cpp's, as Appliance's cannot be loaded" in report


def test_an_instruction_set_that_the_cpu_lacks_is_named(monkeypatch):
    targets()
    with monkeypatch.context() as patch:
        patch.setattr(kernels, "targets", list)
        assert str(kernels.use("avx512")) == "llama.cpp's, as this CPU lacks avx512"
    assert kernels.use("auto").target
