"""Each kind of result, paging, changing lists and lost sessions."""

import json
import sys

import pytest

from tests.support.inputs import documents, samples
from tests.support.peers import mcp_changing
from tests.support.peers.mcp_double import McpDouble, blob, listed, media, text
from tests.support.server import wait_until
from tests.support.tool_bench import SOURCES
from tests.tools.conftest import call

ORDERS = {"orders": [{"id": "KX-4471"}]}
LINK = {"type": "resource_link", "uri": "file:///a.pdf", "name": "Lease", "mimeType": "application/pdf"}
NOTE = {"type": "resource", "resource": {"uri": "note://1", "text": "Buy milk."}}
TEXTS = {
    "several": ({"content": [text("One."), text("Two.")]}, "One.\nTwo."),
    "empty": ({"content": []}, "The tool succeeded, and returned nothing."),
    "an empty text": ({"content": [text("")]}, "The tool succeeded, and returned nothing."),
    "data beside a summary": (
        {"content": [text("Found 1 order.")], "structuredContent": ORDERS},
        'Found 1 order.\n{"orders": [{"id": "KX-4471"}]}',
    ),
    "data alone": ({"content": [], "structuredContent": {"city": "Zürich"}}, '{"city": "Zürich"}'),
    "data and its copy": (
        {"content": [text(json.dumps(ORDERS, indent=1))], "structuredContent": ORDERS},
        json.dumps(ORDERS, indent=1),
    ),
    "wrapped text": ({"content": [text("Hi.")], "structuredContent": {"content": "Hi."}}, "Hi."),
    "a wrapped list": ({"content": [text("1"), text("2")], "structuredContent": {"result": [1, 2]}}, "1\n2"),
    "a link": ({"content": [LINK]}, "[A link, without its content: file:///a.pdf (Lease; application/pdf)]"),
    "a text resource": ({"content": [NOTE]}, "[File note://1]\nBuy milk.\n[End of the file]"),
    "over a megabyte": ({"content": [text("word " * 300_000)]}, "word " * 300_000),
}
FAILURES = {
    "text": ({"content": [text("No fuse.")], "isError": True}, "UNKNOWN_ERROR", "No fuse."),
    "data": (
        {"content": [], "structuredContent": {"code": 7}, "isError": True},
        "UNKNOWN_ERROR",
        '{"code": 7}',
    ),
    "silence": ({"content": [], "isError": True}, "UNKNOWN_ERROR", "The tool failed, and gave no reason."),
    "protocol": (
        {"error": {"code": -32602, "message": "No such room."}},
        "PARAMETER_INVALID",
        "No such room.",
    ),
    "an unknown kind": (
        {"content": [{"type": "hologram"}]},
        "UNKNOWN_ERROR",
        "The tool was called, but its answer is of a kind that cannot be read.",
    ),
}


def test_results_as_text(workshop, double):
    for name, (double.result, expected) in TEXTS.items():
        result = workshop.attempt()
        assert (result["ok"], result["message"] == expected) == (True, True), (name, result["message"][:200])


def test_failures(workshop, double):
    for name, (double.result, *expected) in FAILURES.items():
        result = workshop.attempt()
        assert [result["error_type"], result["message"]] == expected, name


@pytest.mark.thorough
def test_files_are_read_and_what_cannot_be_is_named(workshop, double):
    double.result = {
        "content": [
            blob("mock://stock.csv", b"item,count\nlantern,8264\n"),
            blob("mock://letter.pdf", documents.pdf(documents.typed("Dear Al"))),
            blob("mock://firmware.bin", bytes(range(256)) * 4),
        ]
    }
    workshop.will_say(call("mock_read"), "Done.")
    (result,) = workshop.chat()["sogni_tool_results"]
    assert result["message"].startswith("[File mock://stock.csv]\nitem,count\nlantern,8264\n")
    (warning,) = result["warnings"]
    assert warning.startswith("mock://firmware.bin was left out.")
    assert all(words in workshop.prompts[1] for words in ("lantern,8264", "Dear Al", warning))


@pytest.mark.thorough
def test_pictures_and_sound_reach_the_user(workshop, double):
    picture = media("image", samples.png(), "image/png")
    double.result = {
        "content": [picture, media("audio", samples.sound(samples.tone()), "audio/wav")],
        "structuredContent": {"content": [picture]},
    }
    workshop.will_say(call("mock_read"), "Done.")
    (result,) = workshop.chat()["sogni_tool_results"]
    assert [asset["type"] for asset in result["output_assets"]] == ["image", "audio"]
    assert result["warnings"] == ["The audio can be played, but no model here can transcribe it."]
    assert picture["data"][:100] not in result["message"]
    assert "this model cannot take image input" in workshop.prompts[1]


@pytest.mark.thorough
def test_sound_is_transcribed(talking):
    with McpDouble() as double:
        double.result = {"content": [media("audio", samples.speech(), "audio/wav")]}
        talking.http.post(SOURCES, json={"text": double.url, "name": "mock"})
        result = talking.http.post("/admin/tools/try", json={"tool": "mock_read"}).json()
        talking.http.delete(f"{SOURCES}/mock")
    assert "kitchen" in result["message"].lower()


@pytest.mark.parametrize(
    ("pages", "names", "is_whole"),
    [
        ({None: ("b", "2"), "2": ("", "3"), "3": ("a", None)}, "ab", True),
        ({None: ("a", "2"), "2": ("a", "2")}, "a", False),
        ({None: ("a", "2"), "2": ("b", "3"), "3": ("c", "2")}, "abc", False),
    ],
    ids=["an empty page", "a repeated cursor", "a ring"],
)
def test_paging(workshop, double, pages, names, is_whole):
    double.pages = lambda cursor: {"tools": [*map(listed, pages[cursor][0])], "nextCursor": pages[cursor][1]}
    workshop.http.post(f"{SOURCES}/mock/restart")
    assert workshop.tool_names() == [f"mock_{name}" for name in names]
    assert ("some may be missing" not in workshop.sources()["mock"]["problem"]) is is_whole
    assert workshop.attempt("mock_a")["message"] == "Hello from the mock."


def test_a_changed_list_is_taken_up(workshop, double):
    double.pages = lambda _: {"tools": [listed("a.b"), listed("a_b")]}
    wait_until(lambda: double.listeners)
    double.announce("notifications/tools/list_changed")
    wait_until(lambda: workshop.tool_names() == ["mock_a_b", "mock_a_b_2"])
    workshop.attempt("mock_a_b_2")
    assert ([each["name"] for each in double.calls], double.starts) == (["a_b"], 1)


@pytest.mark.thorough
def test_a_changed_list_in_the_newest_protocol(workshop, double):
    workshop.add(local=True, command=[sys.executable, mcp_changing.__file__], name="new")
    assert workshop.attempt("new_grow", approve=True)["ok"]
    wait_until(lambda: workshop.tool_names("new") == ["new_grow", "new_leaf"])


@pytest.mark.parametrize("status", [404, 400])
def test_the_first_call_after_a_forgotten_session_works(workshop, double, status):
    double.unknown_status = status
    double.forget()
    assert workshop.attempt("mock_wipe", approve=True)["message"] == "Hello from the mock."
    assert (len(double.calls), double.starts) == (1, 2)


def test_a_call_is_never_sent_twice(workshop, double):
    double.acts_then_forgets = True
    result = workshop.attempt("mock_wipe", approve=True)
    assert result["message"].endswith("It may have acted.") and not result["retryable"]
    assert len(double.calls) == 1
    double.acts_then_forgets = False
    assert workshop.attempt()["ok"]
