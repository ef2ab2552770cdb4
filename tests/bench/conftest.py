import pytest

from benchmarks.setup import Setup
from tests.support.models import full_size, shapes


@pytest.fixture(scope="session")
def tiny():
    """The 35B's architecture, with a constructed head."""
    shape = shapes.qwen35(4, 256, 256, 1, 1, 16, experts=16)
    return full_size.Recipe("tiny", shape, "IQ4_XS", full_size.qwen36_35b().kind_of).file()


@pytest.fixture
def setup(tmp_path):
    return Setup(tmp_path, runs=1)
