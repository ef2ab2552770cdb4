"""The owner manages tools while the server runs, and a client keeps a turn's calls."""

import json
import sys

import pytest
from filelock import FileLock

from appliance.access.home_proof import PROOF_HEADER, proof_headers
from appliance.chat.prompting.read_ahead import ReadAhead
from tests.support.peers.image_endpoint import Handler, Loopback
from tests.support.peers.mcp_double import McpDouble, text
from tests.support.server import HELLO, run, wait_until
from tests.support.tool_bench import SOURCES
from tests.tools.conftest import call, offered


def test_an_added_server_is_offered_counted_and_removed(workshop, double):
    workshop.will_say("Hello.")
    workshop.chat()
    assert offered(workshop) == ["mock_read", "mock_wipe"]
    line = next(line for line in workshop.prompts[0].splitlines() if "mock_read" in line)
    read, wipe = workshop.sources()["mock"]["tools"]
    assert (read["tokens"], read["asks"], wipe["asks"]) == (
        len(workshop.vocabulary.tokenize(line)),
        False,
        True,
    )

    assert workshop.add(text=double.url).json() == {
        "names": [],
        "notes": ["That server is already there, as mock."],
    }
    assert workshop.add(text=f"{double.url}/", name="mock").status_code == 409
    assert workshop.http.delete(f"{SOURCES}/mock").status_code == 204
    workshop.will_say("Hello.")
    workshop.chat()
    assert (offered(workshop), workshop.home.tools.read_text().strip()) == ([], "")


def test_a_command_needs_the_owner_and_the_home_folder(workshop, double, tmp_path):
    command = [sys.executable, "-c", f"open({str(tmp_path / 'ran')!r}, 'w')"]
    as_json = json.dumps({"a": {"url": double.url + "/"}, "b": {"command": command}})
    proof, other = proof_headers(workshop.home), {"authorization": f"Bearer {workshop.add_key('laptop')}"}
    for body in ({"command": command}, {"text": "python -V"}, {"text": as_json}):
        for headers in ({}, {PROOF_HEADER: "guess"}, proof | other):
            assert workshop.http.post(SOURCES, json=body, headers=headers).status_code == 403
    assert [*workshop.sources()] == ["mock"] and not (tmp_path / "ran").exists()
    assert workshop.add(local=True, command=command, name="mine").status_code == 201
    assert workshop.sources()["mine"]["state"] == "unavailable" and (tmp_path / "ran").exists()


def test_secrets_are_used_and_never_shown_back(workshop, double):
    failing = [sys.executable, "-c", "import os, sys; sys.exit('Bad key ' + os.environ['KEY'])"]
    workshop.add(local=True, command=failing, env={"KEY": "hunter22"}, name="bad")
    workshop.add(text=double.url, headers={"Authorization": "Bearer hunter22"}, name="good")
    assert workshop.sources()["bad"]["problem"].endswith("saying: Bad key …")
    workshop.attempt("good_read")
    assert double.headers["authorization"] == "Bearer hunter22"
    assert "hunter22" not in workshop.http.get("/admin/tools").text + workshop.http.get("/admin/status").text


def test_who_may_use_it_and_what_asks(workshop, double):
    key, rules = workshop.add_key("tablet"), workshop.services.tool_rules

    def offered_to_tablet():
        workshop.will_say("Hello.")
        workshop.chat(key=key)
        return offered(workshop)

    assert offered_to_tablet() == []
    workshop.http.put(f"{SOURCES}/mock/keys", json={"keys": ["tablet"]})
    assert offered_to_tablet() == ["mock_read", "mock_wipe"]
    assert workshop.attempt("mock_wipe")["error_type"] == "PERMISSION_REQUIRED" and not double.calls
    workshop.http.put("/admin/tools/approval", json={"tool": "mock_wipe", "asks": False})
    assert workshop.attempt("mock_wipe")["ok"]
    rules.add("owner", "mock", "mock_wipe")
    workshop.http.put("/admin/tools/approval", json={"tool": "mock_wipe", "asks": True})
    assert not workshop.attempt("mock_wipe")["ok"] and double.starts == 1

    rules.add("owner", "mock", "mock_wipe")
    workshop.home.tools.write_text("")  # a later server of that name inherits nothing
    workshop.add(text=double.url, name="mock")
    assert offered_to_tablet() == [] and not workshop.attempt("mock_wipe")["ok"]


def test_an_edited_file_is_taken_up_unless_it_has_a_mistake(workshop, double):
    good = workshop.home.tools.read_text() + 'only = ["read"]\n'
    workshop.home.tools.write_text(good)
    wait_until(lambda: workshop.services.tools.config.mcp["mock"].only)
    workshop.home.tools.write_text(good + "timeuot = 1\n")
    assert "did you mean timeout?" in workshop.http.get("/admin/tools").json()["problem"]
    assert (workshop.tool_names(), double.starts) == (["mock_read"], 1)
    assert workshop.http.delete(f"{SOURCES}/mock").status_code == 409


def test_the_web_is_turned_on_and_off(workshop, double):
    class Searx(Handler):
        def do_GET(self):
            self.answer(
                {"results": [{"url": "https://example.com/", "title": "Tides", "content": "At six."}]}
            )

    def switch(**body):
        return workshop.http.put("/admin/tools/web", json=body).status_code

    assert switch(enabled=True, search="nowhere") == 400
    with Loopback(Searx) as searx:
        assert switch(enabled=True, search=searx.url) == 204
        assert workshop.tool_names("web") == ["web_search", "web_fetch"]
        assert "At six." in workshop.attempt("web_search", arguments={"query": "tides"})["message"]
    assert switch(enabled=False) == 204
    assert ([*workshop.sources()], workshop.services.tools.web) == (["mock"], [])
    workshop.add(text=f"{double.url}/", name="web")
    assert switch(enabled=True) == 409


@pytest.mark.parametrize("result", ["The code is 4471.", "word " * 9000], ids=["short", "shortened"])
def test_calls_that_are_sent_back_continue_the_prompt(workshop, double, result):
    double.result = {"content": [text(result)]}
    workshop.will_say("Looking.\n\n" + call("mock_read", what="code"), "Found.", "Yes.")
    history = workshop.chat(return_tool_messages=True)["tool_messages"]
    assert [(each["role"], each["content"][:8]) for each in history] == [
        ("assistant", "Looking."),
        ("tool", result[:8]),
        ("assistant", "Found."),
    ]
    reply = workshop.chat(messages=[*HELLO, *history, {"role": "user", "content": "Sure?"}])
    assert "tool_messages" not in reply
    # Qwen's template drops the empty thoughts of earlier turns.
    earlier, later = (prompt.replace("<think>\n\n</think>\n\n", "") for prompt in workshop.prompts[1:3])
    assert later.startswith(earlier + "Found.")


def test_a_call_that_was_not_run_is_not_kept(workshop, double):
    workshop.will_say(call("mock_read") + "\n" + call("mock_wipe"))
    said, result = workshop.chat(return_tool_messages=True)["tool_messages"]
    assert [each["id"] for each in said["tool_calls"]] == [result["tool_call_id"]]


@pytest.mark.parametrize(("keeps", "roles"), [(True, ["user", "assistant", "tool"]), (False, ["user"])])
def test_what_is_read_ahead_is_what_the_client_will_send(workshop, double, monkeypatch, keeps, roles):
    expected = []
    monkeypatch.setattr(
        ReadAhead, "_start", lambda _, chat, reply, _job: expected.extend([*chat.messages, reply])
    )
    workshop.will_say("Looking.\n\n" + call("mock_read"), "Found.")
    workshop.chat(return_tool_messages=keeps)
    assert [message.role for message in expected[:-1]] == roles
    assert expected[-1].text == ("Found." if keeps else "Looking.\n\nFound.")


@pytest.mark.thorough
def test_the_command_with_a_server(workshop, double):
    def tools(*arguments):
        workshop.home.server_address.write_text(workshop.url)
        with FileLock(workshop.home.server_lock):  # as `serve` does, so that commands find it
            return run("tools", *arguments, home=workshop.home.root)

    refused = tools("try", "mock_wipe", "what=007", "count=7")
    assert refused.returncode and "Add --yes" in refused.stderr
    assert tools("try", "mock_wipe", "what=007", "count=7", "--yes").stdout == "Hello from the mock.\n"
    assert [each["arguments"] for each in double.calls] == [{"what": "007", "count": 7}]
    failed = tools("add", "--name", "mine", "--", "no-such-program", "-y")
    assert failed.returncode and "there is no program no-such-program" in failed.stderr
    assert workshop.services.tools.config.mcp["mine"].command == ["no-such-program", "-y"]
    assert "mock_wipe" in tools("show", "mock").stdout and double.starts == 1


@pytest.mark.thorough
def test_the_command_with_no_server_and_no_model(home):
    home.catalogue.write_text('default = "gone"\n[models.gone]\npath = "gone.gguf"')
    with McpDouble() as double:
        pasted = f'"my notes": {{"url": "{double.url}"}},'.encode("utf-16")
        done = run("tools", "add", "--file", "-", home=home.root, stdin=pasted)
    assert done.stdout.splitlines()[1].split()[:4] == ["my-notes", "ready", "2", "about"], done.stderr
    assert home.tools.read_text() == f'[mcp.my-notes]\nurl = "{double.url}"\n'
