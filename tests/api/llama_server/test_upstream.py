"""llama.cpp's own server tests, against this server. Each one that fails is listed with its cause."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.support import files
from tests.support.clients.llama_server_suite import MODELS
from tests.support.hosts.isolated import isolated

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]

SUITE = "tools/server/tests"
# The other files test llama-server's own flags, router and tools, or fetch what they need.
FILES = (
    *("basic", "chat_completion", "compat_anthropic", "compat_oai_responses", "completion", "embedding"),
    *("ignore_eos", "infill", "rerank", "template", "tokenize", "tool_call"),
)
FETCHES_A_PICTURE = "test_anthropic_vision_base64_with_multimodal_model"


def fetch():
    return [files.upstream(SUITE), *(make() for make in MODELS.values())]


def outcomes(report):
    """Each test that ran, with why it failed if it did. A test's cases are numbered from 1."""
    results, counts = {}, {}
    for case in ElementTree.parse(report).iter("testcase"):
        function, has_cases, _ = case.get("name").removeprefix("test_").partition("[")
        name = f"{case.get('classname').removeprefix('unit.test_')}.{function}"
        counts[name] = counts.get(name, 0) + 1
        if case.find("skipped") is None:
            problems = [each.get("message") for each in case if each.tag in ("failure", "error")]
            results[f"{name} {counts[name]}" if has_cases else name] = problems[0] if problems else None
    return results


def listed(kind):
    causes = tomllib.loads(Path(__file__).with_name("upstream_failures.toml").read_text("utf-8"))
    for entry in (entry for cause in causes.values() for entry in cause.get(kind, ())):
        name, *cases = entry.split()
        yield from [f"{name} {case}" for case in cases] or [name]


@isolated(fetch)
def test_llama_cpps_server_tests(tmp_path):
    report = tmp_path / "report.xml"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--noconftest",
        "-p",
        "tests.support.clients.llama_server_suite",
    ]
    command += [
        "-p",
        "no:cacheprovider",
        "--basetemp",
        tmp_path / "suite",
        "--junitxml",
        report,
        "--tb=short",
    ]
    command += [
        "-m",
        "not slow",
        "-k",
        f"not {FETCHES_A_PICTURE}",
        *(f"unit/test_{name}.py" for name in FILES),
    ]
    done = subprocess.run(command, cwd=files.upstream(SUITE), capture_output=True, text=True)
    assert re.search(r"\d+ passed", done.stdout), done.stdout[-4000:] + done.stderr
    results, known = outcomes(report), set(listed("tests"))
    failures = {name: problem for name, problem in results.items() if problem is not None}
    allowed = known | set(listed("by_chance"))
    assert {name: problem for name, problem in failures.items() if name not in allowed} == {}
    assert known - failures.keys() == set(), "These pass now."
    assert len(results) == 251
