"""One server, from its first start in a profile folder with a non-ASCII name to Ctrl-C."""

import json

import openai
import psutil
import pytest

from tests.api.dialects.test_structured import named
from tests.support.inputs import samples
from tests.support.server import Server, has_ended, press_ctrl_c, wait_until
from tests.system.conftest import ENDLESS, FOREIGN
from tests.tools.conftest import MCP_COMMAND

pytestmark = [pytest.mark.wine, pytest.mark.thorough]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    (home := tmp_path_factory.mktemp("users") / FOREIGN / "my home").mkdir(parents=True)
    (home / "tools.toml").write_text(f"[mcp.house]\ncommand = {json.dumps(MCP_COMMAND)}")
    (home / "models.toml").write_text("[models.smollm2-135m-instruct]\nthreads = 1")
    with Server(home, "--ctx", 2048) as server:
        yield server


def test_it_streams(first):
    question = [{"role": "user", "content": "What is the capital of Japan?"}]
    chunks = first.sdk.chat.completions.create(
        model="default",
        messages=question,
        stream=True,
        temperature=0,
        max_tokens=12,
        extra_body={"sogni_tools": False},
    )
    assert "Tokyo" in "".join(chunk.choices[0].delta.content or "" for chunk in chunks)


def test_a_tool_call_reaches_a_child_process(first):
    tools = wait_until(
        lambda: (
            first.post(tool_choice=named("house_temperature"), max_tokens=60, temperature=0)
            .json()
            .get("sogni_tool_results")
        ),
        60,
    )
    assert tools[0]["message"].startswith("It is 21 degrees")


def test_a_decoder_runs_in_a_child_process(first):
    part = {"type": "file", "file": {"file_data": samples.uri(samples.pdf("Word " * 30), "application/pdf")}}
    reply = first.chat(messages=[{"role": "user", "content": [part]}], max_tokens=1, sogni_tools=False)
    assert reply["usage"]["prompt_tokens"] > 50


def test_ctrl_c_ends_an_open_stream_and_every_process(first):
    family = psutil.Process(first.process.pid).children(recursive=True)
    monitor = first.http.send(first.http.build_request("GET", "/admin/events"), stream=True)
    with pytest.raises(openai.APIError, match="shutting down"):
        for index, _ in enumerate(first.sdk.chat.completions.create(**ENDLESS)):
            if index == 2:
                press_ctrl_c(first.process)
    assert first.process.wait(20) == 0
    monitor.close()
    wait_until(lambda: all(map(has_ended, family)))
    assert not (first.home / "server.url").exists()
