"""Peak memory of whole edits, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.inputs.clips import make_clip

PEAK = """
import sys, threading, time, psutil
from pathlib import Path
from appliance.media.editing.operations import stitch, subtitle
clip, seconds = Path(sys.argv[1]), int(sys.argv[2])
cues = [{"startSeconds": n, "endSeconds": n + 1, "text": f"Cue {n}"} for n in range(seconds)]
def work():
    stitch([clip, clip], clip.with_name("joined.mp4"), "fade")
    subtitle(clip, clip.with_name("captioned.mp4"), cues, None, {"fontSizePct": 30})
    done.append(True)
worker, peak, done = threading.Thread(target=work), 0, []
worker.start()
while worker.is_alive():
    peak = max(peak, psutil.Process().memory_info().rss)
    time.sleep(0.02)
print(peak >> 20 if done else "failed")
"""


@pytest.mark.thorough
def test_memory_does_not_grow_with_length(tmp_path):
    peaks = []
    for seconds in (6, 60):
        clip = make_clip(tmp_path / "a.mp4", seconds, tone=440, size=(320, 180), sample_rate=8000)
        command = [sys.executable, "-c", PEAK, clip, str(seconds)]
        peaks.append(int(subprocess.check_output(command, cwd=Path(__file__).parents[3])))
    # Kept whole, the longer clip's frames would take 50 MB more, and its sound 20.
    assert peaks[1] - peaks[0] < 12, peaks
