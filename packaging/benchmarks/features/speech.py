"""Races the appliance's speech and that of the voice's reference package. Use an idle machine."""

import argparse
import importlib
import io
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx2
import numpy as np
import tomlkit

from appliance.bench.server_process import ServerProcess
from appliance.media.speech.formats import wav_header
from benchmarks.features.speech_texts import FIVE_SENTENCES, PLAIN, WRITTEN
from bootstrap.native import ROOT

Speak = Callable[[str], bytes]  # gives a WAV file

REFERENCE = "kokoro-onnx==0.6.1", "phonemizer==3.6.0", "espeakng-loader==0.2.4", "whisper-normalizer==0.1.15"


def _test_files() -> Any:
    """Also makes the reference packages importable."""

    def install(path: Path) -> None:
        options = ["--quiet", "--target", str(path), "--constraint", str(ROOT / "packaging/constraints.txt")]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, *REFERENCE], check=True)

    sys.path.insert(0, str(ROOT))
    files = importlib.import_module("tests.support.files")
    sys.path.append(str(files.cached("speech-reference", install)))
    return files


def _wav(sound: Any, rate: int) -> bytes:
    pcm: bytes = (np.clip(sound, -1, 1) * 32767).astype(np.int16).tobytes()
    return wav_header(len(pcm), rate) + pcm


def _kokoro(model: Path, folder: Path) -> Speak:
    styles = np.fromfile(model.parents[1] / "voices/af_heart.bin", np.float32).reshape(-1, 1, 256)
    np.savez(folder / "voices.npz", af_heart=styles)
    kokoro = importlib.import_module("kokoro_onnx").Kokoro(str(model), str(folder / "voices.npz"))
    return lambda text: _wav(*kokoro.create(text, "af_heart"))


def _piper(model: Path, _folder: Path) -> Speak:
    import wave

    from piper import PiperVoice

    def speak(text: str) -> bytes:
        with wave.open(buffer := io.BytesIO(), "wb") as file:
            voice.synthesize_wav(text, file)
        return buffer.getvalue()

    voice = PiperVoice.load(model)
    return speak


def _ours(client: httpx2.Client, text: str) -> tuple[float, float]:
    """Seconds until the first sound, and until the last, as MP3."""
    started = time.perf_counter()
    with client.stream("POST", "/v1/audio/speech", json={"input": text}) as response:
        times = [time.perf_counter() - started for _ in response.raise_for_status().iter_bytes(1000)]
    return times[0], times[-1]


def speed(client: httpx2.Client, reference: Speak, runs: int) -> None:
    text, rows = " ".join(FIVE_SENTENCES), []
    _ours(client, FIVE_SENTENCES[0])
    reference(FIVE_SENTENCES[0])
    for _ in range(runs):
        time.sleep(0.5)  # the reference's threads spin for a moment
        alone, (first, whole) = _ours(client, FIVE_SENTENCES[0])[1], _ours(client, text)
        started = time.perf_counter()
        reference(text)
        theirs = time.perf_counter() - started
        rows.append((first, alone, first / alone, whole, theirs, whole / theirs))
    medians = [statistics.median(column) for column in zip(*rows, strict=True)]
    print("| Time | Appliance | Against | Ratio |\n|---|---|---|---|")
    print(
        "| First sound, against the first sentence alone | {:.2f} s | {:.2f} s | {:.2f}x |".format(*medians)
    )
    print("| The whole, against the reference | {:.2f} s | {:.2f} s | {:.2f}x |".format(*medians[3:]))


def _edits(wanted: list[str], got: list[str]) -> int:
    row = list(range(len(got) + 1))
    for count, word in enumerate(wanted, 1):
        above, row = row, [count]
        for index, other in enumerate(got):
            row.append(min(row[-1] + 1, above[index + 1] + 1, above[index] + (word != other)))
    return row[-1]


def round_trip(client: httpx2.Client, reference: Speak) -> None:
    """Each sentence that is heard wrongly, and then the word error rates."""
    normal = importlib.import_module("whisper_normalizer.english").EnglishTextNormalizer()

    def ours(text: str) -> bytes:
        body = {"input": text, "response_format": "wav"}
        return client.post("/v1/audio/speech", json=body).raise_for_status().content

    def errors(speak: Speak, text: str, right: list[str]) -> int:
        form = client.post("/v1/audio/transcriptions", files={"file": speak(text)}, data={"language": "en"})
        heard = form.raise_for_status().json()["text"]
        if count := min(_edits(normal(each).split(), normal(heard).split()) for each in right):
            print(f"{'ours' if speak is ours else 'reference'}: {count} in {heard!r}", flush=True)
        return count

    totals = {}
    for name, texts in {"Plain": {text: [text] for text in PLAIN}, "As chat models write": WRITTEN}.items():
        counts = [
            (len(normal(right[0]).split()), errors(ours, text, right), errors(reference, text, right))
            for text, right in texts.items()
        ]
        totals[name] = np.sum(counts, axis=0)
    print("| Sentences | Words | Appliance | Reference |\n|---|---|---|---|")
    for name, (words, mine, theirs) in (totals | {"All": np.sum([*totals.values()], axis=0)}).items():
        print(f"| {name} | {words} | {mine / words:.1%} | {theirs / words:.1%} |")


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmark.py speech", description=__doc__)
    parser.add_argument("--voice", choices=["kokoro", "piper"], default="kokoro")
    parser.add_argument("--round-trip", action="store_true", help="count the words that Whisper mishears")
    parser.add_argument("--runs", type=int, default=5)
    options, files = parser.parse_args(), _test_files()
    model = getattr(files, options.voice)()
    models = {
        "voice": {"backend": options.voice, "path": str(model)},
        "whisper": {"backend": "whisper", "path": str(files.whisper("base"))},
    }
    with tempfile.TemporaryDirectory() as home:
        Path(home, "models.toml").write_text(tomlkit.dumps({"models": models}), "utf-8")
        reference = {"kokoro": _kokoro, "piper": _piper}[options.voice](model, Path(home))
        command = [sys.executable, "-m", "appliance", "serve", "--rate-limit", "0", "--home", home]
        with (
            ServerProcess(command) as server,
            httpx2.Client(base_url=server.target.url, timeout=600, trust_env=False) as client,
        ):
            client.headers["api-key"] = server.target.key
            if options.round_trip:
                round_trip(client, reference)
            else:
                speed(client, reference, options.runs)
