"""A call that waits for leave."""

import pytest
from playwright.sync_api import expect

from appliance.service import waiting_turns
from tests.support.guarded import guarded_server
from tests.support.server import wait_until
from tests.tools.conftest import call


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with guarded_server(tmp_path_factory.mktemp("guarded")) as running:
        yield running


def ask(phone, server, camera):
    server.will_say("One moment.\n" + call("erase", camera=camera), "Finished.")
    reply = phone.ask("Tidy up.")
    expect(reply.get_by_role("group", name="Run erase?")).to_contain_text(f'"camera": "{camera}"')
    return reply


def test_a_key_allows_and_denies(phone, server, monkeypatch):
    server.erased.clear()
    phone.join(server)
    server.services.keys.change_tools(server.services.keys.by_secret(phone.key).id, grant=["erase"])
    ask(phone, server, "<b>hall</b>" + "long" * 30)
    expect(phone.button("Always")).to_be_disabled()
    phone.assert_accessible()
    reply = ask(phone, server, "shed")
    expect(phone.replies.first).to_contain_text("erase was not run.")
    phone.tap("Deny")
    expect(reply).to_contain_text("erase was denied")
    phone.finished()
    assert server.erased == []

    reply = ask(phone, server, "porch")
    wait_until(lambda: "porch" in str(phone.saved(server)[-1].get("approval_request")))
    phone.page.reload()
    phone.tap("Allow")
    expect(reply).to_contain_text("Finished.")
    expect(phone.finished().locator(".markdown p")).to_have_text(["One moment.", "Finished."])

    reply = ask(phone, server, "attic")
    monkeypatch.setattr(waiting_turns, "KEPT_SECONDS", -1)
    phone.tap("Allow")
    expect(reply).to_contain_text("That call is not waiting for an answer")
    assert server.erased == ["/porch"]


def test_the_owner_allows_for_always(phone, server):
    server.erased.clear()
    phone.page.goto(server.url)
    phone.key = server.key
    phone.type_key(server.key)
    phone.wait_until_ready()
    reply = ask(phone, server, "porch")
    phone.tap("Always")
    expect(reply).to_contain_text("Finished.")
    phone.finished()
    server.will_say(call("erase", camera="yard"), "That too.")
    expect(phone.ask("And the yard.")).to_contain_text("That too.")
    assert server.erased == ["/porch", "/yard"]

    server.answering.clear()  # a reload while it runs must not run it again
    server.will_say(*[call("erase", camera="gate")] * 2)
    phone.send("And the gate.")
    expect(phone.replies.last).to_contain_text("Running erase")
    wait_until(lambda: "/gate" in server.erased and "And the gate." in str(phone.saved(server)))
    phone.page.reload()
    server.answering.set()
    expect(phone.replies.last).to_contain_text("Interrupted.")
    assert server.erased.count("/gate") == 1


def test_the_next_question_has_the_calls(phone, server):
    phone.join(server)
    server.services.keys.change_tools(server.services.keys.by_secret(phone.key).id, grant=["erase"])
    reply = ask(phone, server, "porch")
    phone.tap("Allow")
    expect(reply).to_contain_text("Ran erase: porch")
    wait_until(lambda: "Finished." in str(phone.saved(server)[-1].get("tool_messages")))
    phone.finished()
    phone.page.reload()
    expect(reply).to_contain_text("Finished.")
    earlier = server.prompts[-1]
    server.will_say("The porch.")
    expect(phone.ask("Which one?")).to_contain_text("The porch.")
    # Qwen's template drops the empty thoughts of earlier turns.
    earlier, later = (
        prompt.replace("<think>\n\n</think>\n\n", "") for prompt in (earlier, server.prompts[0])
    )
    assert "Erased." in earlier and later.startswith(earlier + "Finished.<|im_end|>")
