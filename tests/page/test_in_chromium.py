"""Runs the tests in browser/ in a network namespace, since Chromium calls home."""

from pathlib import Path

import pytest

from tests.support import files
from tests.support.hosts.isolated import run_isolated
from tests.support.random_weights import random_models

FILES = sorted(Path(__file__).with_name("browser").glob("test_*.py"))


@pytest.mark.thorough
@pytest.mark.posix
@pytest.mark.timeout(900)
@pytest.mark.parametrize("tests", FILES, ids=lambda path: path.stem)
def test_the_page_in_chromium(tmp_path, tests):
    for fetch in (files.axe, files.piper, files.whisper, files.speech, random_models.hybrid):
        fetch()
    run_isolated(tests, tmp_path)
