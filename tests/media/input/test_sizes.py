"""Ten times the usual size costs no more than the job needs. Each file is read in a process of its own."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.inputs import documents, photos

pytestmark = [pytest.mark.thorough, pytest.mark.posix]

COST = """
import json, re, sys, time
from pathlib import Path
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.picture_sequences import read_pictures
data, start = Path(sys.argv[1]).read_bytes(), time.process_time()
read_pictures(data, 1024, 4) if sys.argv[2] == "jpeg" else read_document(data, 4)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) >> 10
print(json.dumps([time.process_time() - start, peak]))
"""
PAGE = documents.typed(*["A line of a long report, with a few more words to fill it."] * 45)
# How to make one of n times the usual size, and the most megabytes that ten times may add.
KINDS = {
    "pdf": (lambda n: documents.pdf(*[PAGE] * 30 * n), 30),
    "scan": (lambda n: documents.pdf(*[documents.scanned()] * 30 * n), 30),
    "docx": (lambda n: documents.docx(500 * n), 40),
    "xlsx": (lambda n: documents.xlsx(5000 * n), 250),
    "html": (lambda n: documents.html(1000 * n), 80),
    "csv": (lambda n: "Müller;Köln;12,50 €\r\n".encode("cp1252") * 20_000 * n, 150),
    "jpeg": (lambda n: photos.jpeg(photos.halves(*{1: (2560, 1920), 10: (8064, 6048)}[n])), 30),
}


@pytest.mark.parametrize("kind", KINDS)
def test_ten_times_the_size(kind, tmp_path):
    make, megabytes = KINDS[kind]
    costs = []
    for times in (1, 10):
        (path := tmp_path / "file").write_bytes(make(times))
        command = [sys.executable, "-c", COST, path, kind]
        costs.append(json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[3])))
    (seconds, peak), (more_seconds, higher_peak) = costs
    print(f"\n{kind}: {seconds:.2f} s and {peak} MB, then {more_seconds:.2f} s and {higher_peak} MB")
    assert more_seconds < 15 * seconds + 0.5
    assert higher_peak - peak < megabytes
