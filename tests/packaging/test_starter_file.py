"""The starter model is its makers', by hash, and the build says so when it cannot have it."""

import hashlib

import gguf
import pytest

from bootstrap.native import StepFailed
from conversion import starter_file
from tests.support import files

# Of the tensors that llama.cpp's convert_hf_to_gguf.py writes with `--outtype q8_0`, by name.
UPSTREAMS_TENSORS = "da147c6d86be36fe2109743f76a74101425edd35cfbbb7808d4cb60fcb4dc769"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("APPLIANCE_BUILD_CACHE", str(tmp_path))
    return tmp_path


@pytest.mark.thorough
def test_its_weights_are_those_of_llama_cpps_converter():
    digest = hashlib.sha256()
    for tensor in sorted(gguf.GGUFReader(files.starter()).tensors, key=lambda tensor: tensor.name):
        digest.update(tensor.name.encode() + tensor.data.tobytes())
    assert digest.hexdigest() == UPSTREAMS_TENSORS


def test_without_a_network_the_build_says_what_to_do(cache, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(StepFailed, match=r"Cannot download the starter model.*Connect to the internet"):
        starter_file.starter_file()
    assert not list(cache.iterdir())


def test_other_weights_are_refused(cache, monkeypatch):
    def download(_repo, name, revision, local_dir):
        (local_dir / name).write_text("{}")
        return local_dir / name

    monkeypatch.setattr(starter_file, "hf_hub_download", download)
    with pytest.raises(StepFailed, match="does not have the expected SHA-256"):
        starter_file.starter_file()
    assert not list(cache.iterdir())
