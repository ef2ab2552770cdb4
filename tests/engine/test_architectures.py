"""What the estimator assumes of each architecture, against the pinned engine's source."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from appliance.engine import architectures
from bootstrap import native
from tests.support import files

pytestmark = pytest.mark.thorough


@pytest.fixture(scope="module")
def source():
    def make(path):
        shutil.move(native.unpack_source(Path(sys.executable), path.parent, "vendor/llama.cpp/src/"), path)

    return files.cached(f"llama.cpp-src-{native.pinned_version()}", make)


@pytest.fixture(scope="module")
def names(source):
    return dict(re.findall(r'\{ (LLM_ARCH_\w+), +"([^"]+)"', (source / "llama-arch.cpp").read_text("utf-8")))


@pytest.fixture(scope="module")
def definitions(source, names):
    """The file that defines each architecture."""
    texts = [path.read_text("utf-8") for path in (source / "models").glob("*.cpp")]
    by_class = {
        name: text for text in texts for name in re.findall(r"(llama_model_\w+)::build_arch_graph", text)
    }
    cases = re.findall(
        r"case (LLM_ARCH_\w+):\s+return new (\w+)", (source / "llama-model.cpp").read_text("utf-8")
    )
    return {names[constant]: by_class[name] for constant, name in cases if name in by_class}


def test_which_roll_back(source, names):
    body = re.search(
        r"supports_rs_rollback.*?return true", (source / "llama-arch.cpp").read_text("utf-8"), re.S
    )
    assert {names[constant] for constant in re.findall(r"LLM_ARCH_\w+", body[0])} == architectures.ROLLS_BACK


def test_which_run_a_head(definitions):
    with_graph = {name for name, text in definitions.items() if "DECODER_MTP" in text}
    assert with_graph | architectures.HEAD_SHARES_KV == architectures.RUNS_HEAD


def test_which_layers_slide(definitions):
    for name, every in architectures.FULL_ATTENTION_EVERY.items():
        found = re.search(r"load_swa_pattern\(ml, (\d+)(.*true)?\)", definitions[name])
        assert (int(found[1]), bool(found[2])) == (every, name in architectures.FULL_ATTENTION_FIRST), name
