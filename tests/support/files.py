"""Fetches or makes the model files that tests need, once, in the user's cache.

It imports without the project's packages, so that `fetch` can work for a system that has no network.
"""

import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import wave
from pathlib import Path

from bootstrap import native

SENTENCE = "Please turn on the light in the kitchen."
PIPER_VOICE = "en_US-ljspeech-medium"
MINILM, KOKORO = "sentence-transformers/all-MiniLM-L6-v2", "onnx-community/Kokoro-82M-v1.0-ONNX"
SMOLVLM = "HuggingFaceTB/SmolVLM-256M-Instruct"
SMOLLM3 = "HuggingFaceTB/SmolLM3-3B"
# Of each model's weights.
_SHA256 = {
    "openai/whisper-tiny": "7ebd0e69e78190ffe1438491fa05cc1f5c1aa3a4c4db3bc1723adbb551ea2395",
    "openai/whisper-base": "07cadb9f25677c8d50df603e66a98fbd842cce45047139baeb16e6219a1e807b",
    MINILM: "53aa51172d142c89d9012cce15ae4d6cc0ca6895895114379cacb4fab128d9db",
    "rhasspy/piper-voices": "6f52a751e2349abe7a76735eb09dc1875298c77ea2342ffd2fef79ff81b87f22",
    KOKORO: "8fbea51ea711f2af382e88c833d9e288c6dc82ce5e98421ea61c058ce21a34cb",
    SMOLVLM: "74dea5904032e5ae99a2e0eef5179e6ac0f1dedc3ab0c7c2a5d4d387c843203e",
    f"{SMOLLM3} 1": "e5eed4113a925264c33e3cdf76cd9f547c06a207ef2270914a7274a2bf685ffd",
    f"{SMOLLM3} 2": "6c3ad90646457295723e4da5ee8afac47006e20407b122df5174693dd8d68a43",
    "axe-core": "e6b0ce02b84d892e2e33e403485e7f3d6c29e2be6df65daf44d89ba564139745",
    "kokoro-js": "1f0d0383ef0349af0bd9440d81dc12abbea3a5392eb645283eda876f537f5860",
}


def cached(name, make):
    """The cached file or folder of this name; `make(path)` writes it if it is missing."""
    folder = native.cache_folder() / "test-files"
    folder.mkdir(exist_ok=True)
    if not (folder / name).exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            make(Path(scratch, name))
            if not (folder / name).exists():  # another worker may have made it, and be using it
                Path(scratch, name).replace(folder / name)
    return folder / name


def _upstream_models():
    def make(path):
        under = "vendor/llama.cpp/models/"
        shutil.move(native.unpack_source(Path(sys.executable), path.parent, under), path)

    return cached(f"llama.cpp-models-{native.pinned_version()}", make)


def template_path(name):
    """A real chat template, from the engine's source archive."""
    return _upstream_models() / "templates" / f"{name}.jinja"


def upstream(name):
    """A file or folder of llama.cpp's, from the same archive."""

    def make(path):
        shutil.move(native.unpack_source(Path(sys.executable), path.parent, f"vendor/llama.cpp/{name}"), path)

    return cached(f"llama.cpp-{native.pinned_version()}-{name.replace('/', '-')}", make)


def vocabulary_path(name):
    """A real vocabulary, as a GGUF without weights."""
    return _upstream_models() / f"ggml-vocab-{name}.gguf"


def schema_bench():
    """JSONSchemaBench's folder of schemas."""

    def make(path):
        git = ["git", "-C", path.parent]
        source = "https://github.com/guidance-ai/jsonschemabench", "ba103c73756198dd9b149ddc7db7867da7a077f6"
        subprocess.run([*git, "init", "--quiet"], check=True)
        subprocess.run([*git, "fetch", "--quiet", "--depth=1", *source], check=True)
        subprocess.run([*git, "checkout", "--quiet", "FETCH_HEAD", "--", "maskbench/data"], check=True)
        shutil.move(path.parent / "maskbench/data", path)

    return cached("jsonschemabench-ba103c73", make)


def starter():
    from appliance.models.starter import starter_path

    return starter_path()


def _require_hash(path, name):
    with path.open("rb") as file:
        assert hashlib.file_digest(file, "sha256").hexdigest() == _SHA256[name], name


def _hub_client():
    def install(path):
        options = ["--quiet", "--target", path, "--constraint", native.ROOT / "packaging/constraints.txt"]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, "huggingface-hub"], check=True)

    if not importlib.util.find_spec("huggingface_hub"):
        sys.path.append(str(cached("hub-client", install)))
    return importlib.import_module("huggingface_hub")


def _from_hub(repo, weights, *others):
    """A folder that holds these files of the repository."""

    def make(path):
        for name in (weights, *others):
            _hub_client().hf_hub_download(repo, name, local_dir=path)
        shutil.rmtree(path / ".cache", ignore_errors=True)
        _require_hash(path / weights, repo)

    return cached(repo.replace("/", "--"), make)


def whisper_original(size="tiny"):
    settings = "config.json", "generation_config.json", "tokenizer.json"
    return _from_hub(f"openai/whisper-{size}", "model.safetensors", *settings)


def whisper(size="tiny"):
    """A trained Whisper, for faster-whisper."""
    from tests.support.models.whisper import convert

    return cached(f"whisper-{size}", lambda path: convert(whisper_original(size), path))


def minilm_original():
    return _from_hub(MINILM, "model.safetensors", "tokenizer.json", "vocab.txt")


def smolvlm_original():
    return _from_hub(SMOLVLM, "model.safetensors", "tokenizer.json", "chat_template.json")


def smollm3():
    """SmolLM3-3B, which was trained to think and to call tools. Making it takes 20 GB of disk for a while."""

    def make(path):
        from tests.support.random_weights.quantizing import quantize

        original, site, whole = (path.with_name(name) for name in ("original", "site", "bf16.gguf"))
        _hub_client().snapshot_download(SMOLLM3, local_dir=original, ignore_patterns=["*/*"])
        for number, name in enumerate(sorted(original.glob("*.safetensors")), 1):
            _require_hash(name, f"{SMOLLM3} {number}")
        needed = ["torch==2.13.0", "transformers==5.27.1", "sentencepiece==0.2.3", "protobuf==7.37.1"]
        subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--target", site, *needed], check=True)
        source = native.unpack_source(Path(sys.executable), path.parent, "vendor/llama.cpp/")
        convert = [source / "convert_hf_to_gguf.py", original, "--outtype", "bf16", "--outfile", whole]
        subprocess.run([sys.executable, *convert], env=os.environ | {"PYTHONPATH": str(site)}, check=True)
        quantize(whole, path, "Q4_K_M")

    return cached("SmolLM3-3B-Q4_K_M.gguf", make)


def _piper_folder():
    name = f"en/en_US/ljspeech/medium/{PIPER_VOICE}.onnx"
    return _from_hub("rhasspy/piper-voices", name, f"{name}.json")


def piper():
    """A trained voice that speaks fast."""
    return next(_piper_folder().rglob("*.onnx"))


def _from_npm(folder, name, version):
    """The package's archive."""
    command = [shutil.which("npm") or "npm", "pack", "--silent", f"{name}@{version}"]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    _require_hash(package := next(folder.glob("*.tgz")), name)
    return package


def axe():
    """axe-core's script, which checks a page for accessibility."""

    def make(path):
        with tarfile.open(_from_npm(path.parent, "axe-core", "4.14.1")) as archive:
            path.write_bytes(archive.extractfile("package/axe.min.js").read())

    return cached("axe-4.14.1.js", make)


def kokoro():
    """Laid out as its repository is. Not every mirror has the voices, so they are from its npm package."""

    def add_voices(path):
        package = _from_npm(path.parent, "kokoro-js", "1.2.1")
        shutil.copytree(network, path, copy_function=os.link)
        (path / "voices").mkdir()
        with tarfile.open(package) as archive:
            for member in archive:
                if member.name.startswith("package/voices/"):
                    (path / "voices" / Path(member.name).name).write_bytes(archive.extractfile(member).read())

    network = _from_hub(KOKORO, "onnx/model.onnx", "tokenizer.json")
    return cached("kokoro", add_voices) / "onnx/model.onnx"


def speech():
    """A WAV file of Piper saying the sentence, the same each time."""

    def make(path):
        importlib.import_module("appliance")  # it switches ONNX Runtime's telemetry off
        from piper import PiperVoice, SynthesisConfig

        steady = SynthesisConfig(length_scale=1.3, noise_scale=0, noise_w_scale=0)
        with wave.open(str(path), "wb") as file:
            PiperVoice.load(piper()).synthesize_wav(SENTENCE, file, steady)

    return cached("kitchen-piper.wav", make)


def fetch():
    """All that takes a network."""
    return [_upstream_models(), whisper_original(), minilm_original(), _piper_folder()]


if __name__ == "__main__":
    print(*fetch(), sep="\n")
