import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest

from tests.support.server import HELLO


def raw(extra):
    return f'{{"messages": {json.dumps(HELLO)}, {extra}}}'.encode()


def text_body(text):
    return json.dumps({"messages": [{"role": "user", "content": text}], "stream": True}).encode()


BODIES = {
    "empty": (b"", 400, "messages"),
    "cut off": (b'{"messages": [', 400, "not valid JSON"),
    "not an object": (b"[1]", 400, "Expected `object`"),
    "not UTF-8": (b'{"user": "\xff"}', 400, "not valid JSON"),
    "NaN": (raw('"temperature": NaN'), 400, "not valid JSON"),
    "infinite": (raw('"temperature": 1e999'), 400, "out of range"),
    "vast integer": (raw('"temperature": ' + "9" * 400), 400, "temperature"),
    "deep": (b"[" * 100_000, 400, "nested"),
    "deep field": (raw('"chat_template_kwargs": {"a": ' + "[" * 70 + "]" * 70 + "}"), 400, "nested"),
    "many values": (b"[" + b"[]," * 1_000_000 + b"0]", 413, "commas and brackets"),
    "large body": (text_body("a" * 9_000_000), 413, "8 MB"),
    "long prompt": (text_body("word " * 3000), 400, "context holds 2048"),
    "huge prompt": (text_body("word " * 1_500_000), 400, "context holds 2048"),
    "huge word": (text_body("a" * 7_000_000), 400, "context holds 2048"),
}


@pytest.mark.parametrize("name", BODIES)
def test_a_bad_body(server, name):
    body, status, words = BODIES[name]
    before = server.worker().cpu_times().user
    response = server.http.post("/v1/chat/completions", content=body)
    assert response.status_code == status
    assert words in response.json()["error"]["message"]
    assert server.worker().cpu_times().user - before < 3  # work, which a busy machine does not add to


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"messages": []}, "messages"),
        ({"messages": "hi"}, "messages"),
        ({"messages": [{"role": "king", "content": "a"}]}, "messages[0].role"),
        ({"messages": [{"content": "a"}]}, "messages[0].role"),
        ({"messages": [{"role": "user"}]}, "messages[0].content"),
        ({"messages": [{"role": "user", "content": 5}]}, "messages[0].content"),
        ({"messages": [{"role": "user", "content": [{"type": "text"}]}]}, "messages[0].content[0].text"),
        ({"messages": [{"role": "user", "content": [{"type": "image_url"}]}]}, "messages[0].content[0]"),
        ({"temperature": "0.5"}, "temperature"),
        ({"maxTokens": True}, "max_tokens"),
        ({"stream": "yes"}, "stream"),
        ({"n": 0}, "n"),
        ({"n": 129}, "n"),
        ({"stop": [1]}, "stop[0]"),
        ({"top_logprobs": 2}, "top_logprobs"),
        ({"logprobs": True, "top_logprobs": 21}, "top_logprobs"),
        ({"logit_bias": {"49152": 1}}, "logit_bias"),
        ({"logit_bias": {"-1": 1}}, "logit_bias"),
        ({"logit_bias": {"word" * 300: 1}}, "logit_bias"),
        ({"logit_bias": {"1": "much"}}, "logit_bias"),
        ({"task_profile": "poetry"}, "task_profile"),
        ({"token_type": "gold"}, "token_type"),
        ({"reasoning_effort": 3}, "reasoning_effort"),
        ({"chat_template_kwargs": {"messages": []}}, "chat_template_kwargs"),
        ({"chat_template_kwargs": {"enable_thinking": "no"}}, "chat_template_kwargs.enable_thinking"),
        ({"modalities": ["video"]}, "modalities[0]"),
        ({"modalities": ["audio"], "n": 2}, "n"),
        ({"audio": {"voice": "alloy"}}, "audio"),
        ({"web_search_options": {"a": 1}}, "web_search_options"),
    ],
)
def test_a_bad_field_is_named(server, fields, param):
    response = server.post(**fields)
    error = response.json()["error"]
    assert (response.status_code, error["type"], error["param"]) == (400, "invalid_request_error", param)
    assert param in error["message"]


def test_a_prompt_that_does_not_fit_gives_both_sizes(server):
    error = server.post(messages=[{"role": "user", "content": "word " * 3000}]).json()["error"]
    assert error["code"] == "context_length_exceeded"
    assert re.search(r"has 30\d\d tokens.* holds 2048", error["message"])


def test_awkward_but_valid_text(server):
    assert server.chat(messages=[{"role": "user", "content": "\0\x1b{{ 7*7 }}\uffff🙂"}], max_tokens=1)[
        "choices"
    ]
    assert server.chat(messages=[{"role": "user", "content": ""}], max_tokens=1, stop=[""])["choices"]


def test_unknown_routes_and_methods(server):
    assert server.http.get("/v1/nothing").json()["error"]["code"] == "not_found"
    assert server.http.get("/v1/chat/completions").status_code == 405


@pytest.mark.slow  # it measures waits, so it needs an idle machine
def test_other_clients_do_not_notice(server):
    def abuse():
        for body, status, _ in BODIES.values():
            assert server.http.post("/v1/chat/completions", content=body).status_code == status

    with ThreadPoolExecutor() as threads:
        abusing = threads.submit(abuse)
        moments = [time.monotonic()]
        options = {"max_tokens": 1500, "stream": True, "extra_body": {"ignore_eos": True}}
        with server.sdk.chat.completions.create(model="default", messages=HELLO, **options) as chunks:
            for _ in chunks:
                moments.append(time.monotonic())
                if abusing.done():
                    break
        abusing.result()
    assert max(later - earlier for earlier, later in pairwise(moments)) < 2
