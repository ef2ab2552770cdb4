"""Makes the starter model's file from its makers' weights, once, in the user's cache."""

import hashlib
import json
from pathlib import Path

from huggingface_hub import hf_hub_download

from bootstrap.native import StepFailed, build_scratch, cache_folder, keep, say
from conversion import llama_gguf
from conversion.tensors import read_tensors

NAME = "SmolLM2-135M-Instruct.Q8_0.gguf"
REPO, REVISION = "HuggingFaceTB/SmolLM2-135M-Instruct", "12fd25f77366fa6b3b4b768ec3050bf629380bac"
SHA256 = {
    "config.json": "8eb740e8bbe4cff95ea7b4588d17a2432deb16e8075bc5828ff7ba9be94d982a",
    "tokenizer.json": "9ca9acddb6525a194ec8ac7a87f24fbba7232a9a15ffa1af0c1224fcd888e47c",
    "tokenizer_config.json": "4ec77d44f62efeb38d7e044a1db318f6a939438425312dfa333b8382dbad98df",
    "model.safetensors": "5af571cbf074e6d21a03528d2330792e532ca608f24ac70a143f6b369968ab8c",
}
_VERSION = 1  # raise it when the file that is written changes


def _download(folder: Path) -> None:
    say(f"Downloading the starter model, {REPO} (270 MB) ...")
    for name, sha256 in SHA256.items():
        try:
            path = Path(hf_hub_download(REPO, name, revision=REVISION, local_dir=folder))
        except Exception as error:  # its own, its HTTP client's or the system's
            raise StepFailed(
                f"Cannot download the starter model, {REPO}, from the Hugging Face hub. Connect to the "
                "internet, or name a mirror in HF_ENDPOINT, and run this again. It is needed only once.",
                str(error),
            ) from None
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != sha256:
                raise StepFailed(f"{name} of {REPO} does not have the expected SHA-256; not using it.")


def _convert(folder: Path, path: Path) -> None:
    config, tokenizer, settings = (
        json.loads((folder / f"{name}.json").read_bytes())
        for name in ("config", "tokenizer", "tokenizer_config")
    )
    writer = llama_gguf.start_llama(path, config)
    writer.add_name("SmolLM2 135M Instruct")
    writer.add_size_label("135M")
    writer.add_license("apache-2.0")
    ids = llama_gguf.add_vocabulary(writer, tokenizer)
    writer.add_bos_token_id(ids[settings["bos_token"]])
    writer.add_eos_token_id(ids[settings["eos_token"]])
    writer.add_unk_token_id(ids[settings["unk_token"]])
    writer.add_pad_token_id(ids[settings["pad_token"]])
    writer.add_add_bos_token(False)
    writer.add_add_space_prefix(False)
    writer.add_chat_template(settings["chat_template"])
    llama_gguf.finish_llama(writer, config, read_tensors(folder / "model.safetensors"))


def starter_file() -> Path:
    path = cache_folder() / f"starter-{REVISION[:12]}-{_VERSION}" / NAME
    if not path.exists():
        with build_scratch() as scratch:
            _download(scratch)
            _convert(scratch, scratch / NAME)
            keep(scratch / NAME, path.parent)
    return path
