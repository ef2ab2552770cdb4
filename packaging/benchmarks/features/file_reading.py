"""What it costs to read large files, each also at a tenth of its size, and to refuse one past the limits."""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import psutil

from appliance.errors import InvalidRequest
from appliance.media.input.contents import MAX_PAGES
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.mail.letter import MAX_MAIL_BYTES
from appliance.media.input.documents.office.parts.package import MAX_STREAMED_BYTES
from benchmarks.setup import support_module

MAX_MEGABYTES = 1024
MAX_GROWTH = 13  # for ten times the size, with room for noise
MAX_REFUSAL_SECONDS = 2  # of CPU time
_PICTURES = 4  # as for a model that sees


@dataclass(frozen=True)
class Kind:
    title: str
    size: int
    make: Callable[[int], bytes]
    last_words: str  # which show that one of a size was read to its end
    too_large: Callable[[], bytes]


def _oversized_sheet() -> bytes:
    row = b"<row><c><v>1</v></c></row>"
    parts = {"xl/worksheets/sheet1.xml": row * (MAX_STREAMED_BYTES // len(row) + 1)}
    return bytes(support_module("inputs.documents").zipped(parts))


KINDS = {
    "pdf": Kind(
        "A PDF of {:,} pages",
        500,
        lambda pages: support_module("inputs.long_files").report(pages),
        "[Page {}]",
        lambda: support_module("inputs.samples").pdf(*"a" * (MAX_PAGES + 1)),
    ),
    "sheet": Kind(
        "A sheet of {:,} rows",
        200_000,
        lambda rows: support_module("inputs.long_files").sheet(rows),
        "| K{} |",
        _oversized_sheet,
    ),
    "mail": Kind(
        "A mail with {:,} attachments",
        20,
        lambda count: support_module("inputs.long_files").mail(count),
        "[End of {}.xlsx]",
        lambda: support_module("inputs.long_files").mail(0) + b"\n" * MAX_MAIL_BYTES,
    ),
}


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: int
    outcome: str
    is_whole: bool


def _peak_megabytes() -> int:
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset) >> 20
    # Not getrusage, whose figure a child inherits.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) >> 10


def _read(path: Path, last_words: str) -> Cost:
    data, began, before = path.read_bytes(), time.perf_counter(), time.process_time()
    try:
        text = "".join(part for part in read_document(data, _PICTURES).parts if isinstance(part, str))
        outcome = f"{len(text):,} characters"
    except InvalidRequest as error:
        text, outcome = "", f"Refused: {error}"
    seconds = time.perf_counter() - began, time.process_time() - before
    return Cost(*seconds, _peak_megabytes(), outcome, last_words in text)


def _measure(title: str, data: bytes, last_words: str) -> Cost:
    """In a new process, as the server reads it."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
        (path := Path(folder, "file")).write_bytes(data)
        cost = pool.submit(_read, path, last_words).result()
    figures = (
        f"{len(data) / 2**20:.1f} MB | {cost.seconds:.2f} s | {cost.cpu_seconds:.2f} s | {cost.megabytes} MB"
    )
    print(f"| {title} | {figures} | {cost.outcome} |", flush=True)
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmark.py files", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=[*KINDS], help="kinds of file")
    options, missed = parser.parse_args(), list[str]()
    print(f"| File | Size | Time | CPU time | Peak memory | Result |\n{'|---' * 6}|")
    for name in options.only:
        kind = KINDS[name]
        small, large = (
            _measure(kind.title.format(size), kind.make(size), kind.last_words.format(size))
            for size in (kind.size // 10, kind.size)
        )
        refused = _measure("Past the limit", kind.too_large(), "")
        goals = {
            "is read whole": small.is_whole and large.is_whole,
            "takes time in proportion": large.cpu_seconds <= MAX_GROWTH * small.cpu_seconds,
            "takes memory in proportion": large.megabytes <= MAX_GROWTH * small.megabytes,
            "takes under 1 GB": max(large.megabytes, refused.megabytes) < MAX_MEGABYTES,
            "is refused past the limit": refused.outcome.startswith("Refused"),
            "is refused quickly": refused.cpu_seconds <= MAX_REFUSAL_SECONDS,
        }
        missed += [f"Missed: the {name} {goal}." for goal, is_met in goals.items() if not is_met]
    sys.exit("\n".join(missed) or 0)


if __name__ == "__main__":
    main()
