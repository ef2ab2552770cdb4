import os
import sys

import pytest

from tests.support.models import voices
from tests.support.models.voices import seconds
from tests.support.server import make_home, run

PLAYER = f"""#!{sys.executable}
import pathlib, shutil, sys
folder = pathlib.Path(__file__).parent
shutil.copy(sys.argv[-1], folder / f"{{len(list(folder.glob('*.wav')))}}.wav")
"""


def say(server, *arguments, **options):
    return run(
        "say", *arguments, "--url", server.url, home=server.home.root, APPLIANCE_API_KEY=server.key, **options
    )


@pytest.mark.posix
def test_it_plays_a_sentence_at_a_time(talking, tmp_path):
    (tmp_path / "afplay").write_text(PLAYER)
    (tmp_path / "afplay").chmod(0o755)
    done = say(
        talking, "Thank you very much.", stdin=b"Good morning.", PATH=f"{tmp_path}{os.pathsep}/nowhere"
    )
    assert (done.returncode, done.stderr) == (0, "")
    first, second = (seconds(file.read_bytes()) for file in sorted(tmp_path.glob("*.wav")))
    assert 0.7 < first < second < 3


@pytest.mark.thorough
def test_it_writes_a_file_with_no_server_running(tmp_path):
    home = voices.make_home(make_home(tmp_path / "home"))
    done = run("say", "Good morning.", "--output", tmp_path / "a.FLAC", home=home)
    assert done.returncode == 0, done.stderr
    assert 0.7 < seconds((tmp_path / "a.FLAC").read_bytes()) < 2.5


@pytest.mark.thorough
def test_mistakes_are_named_and_keep_the_file(talking, tmp_path):
    (file := tmp_path / "a.wav").write_bytes(b"earlier")
    for arguments, cause in [
        ([], "nothing to say"),
        (["Hi", "--output", tmp_path / "a.txt"], "must end in"),
        (["Hi", "--output", file, "--voice", "nobody"], "no voice 'nobody'"),
    ]:
        done = say(talking, *arguments)
        assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    assert file.read_bytes() == b"earlier"
