from pathlib import Path

import pytest

from appliance.cli.using.ask import sorted_out
from appliance.errors import ApplianceError

A, B, C = NAMES = [str(Path("docs", name)) for name in ("a.md", "b c.md", "d.md")]


@pytest.fixture(autouse=True)
def docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs").mkdir()
    for name in NAMES:
        Path(name).write_text("Words.")


@pytest.mark.parametrize(
    ("file", "words"), [(A, (B, C, "Why not?")), (A, ("Why not?", B, C)), ("docs/*", ("Why not?",))]
)
def test_each_name_of_a_pattern_is_a_file(file, words):
    assert sorted_out((Path(file),), words) == (tuple(map(Path, NAMES)), ("Why not?",))


def test_a_question_without_quotes():
    assert sorted_out((Path(A),), ("Why", "not")) == ((Path(A),), ("Why", "not"))
    assert sorted_out((), ("Explain", A)) == ((), ("Explain", A))
    with pytest.raises(ApplianceError, match="Put the question in quotes"):
        sorted_out((Path(A),), (B, C, "Why", "not"))
