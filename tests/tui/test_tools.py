"""The Tools tab, and calls in the chat."""

import json

import pytest

from tests.support.peers.mcp_double import McpDouble, blob, text
from tests.tools.conftest import call
from tests.tui.driver import opened

pytestmark = [pytest.mark.anyio, pytest.mark.thorough]


async def test_a_server_from_adding_to_removing(workshop, tmp_path):
    workshop.add_key("[b]kitchen")
    with McpDouble() as double:
        (saved := tmp_path / "my mcp.json").write_text(json.dumps({"servers": {"mock": {"url": double.url}}}))
        async with opened(workshop, tmp_path) as app:
            await app.press("f10")
            await app.sees("Press A to add")
            await app.press("a")
            await app.type("no-such-program")
            await app.press("ctrl+s")
            await app.sees("A command runs a program on the server's PC")  # this client is not there
            await app.press("ctrl+u")
            await app.type(f'"{saved}"')
            await app.press("ctrl+s")
            await app.sees("mock_wipe")

            await app.press("u")
            await app.click_on("[b]kitchen")
            await app.press("ctrl+s")
            await app.sees("owner, [b]kitchen")
            await app.press("tab", "down", "t")
            await app.sees("it may change something")
            await app.press("ctrl+s")
            await app.sees("Hello from the mock.")
            assert [each["name"] for each in double.calls] == ["wipe"]
            await app.press("escape", "y")
            await app.click_on("Run unasked")
            await app.until(lambda: workshop.services.tools.config.mcp["mock"].tools)
            assert workshop.attempt("mock_wipe")["ok"]
            await app.press("x")
            await app.sees("Remove mock?")
            await app.press("enter")
            await app.sees("Press A to add")

            await app.press("w")
            await app.sees("can leave this PC")
            await app.send(double.url, wait=False)
            await app.sees("web_fetch")
            await app.press("w")
            await app.click_on("Turn off")
            await app.sees("Press A to add")


async def test_the_next_question_has_the_calls_even_in_a_reopened_chat(workshop, double, tmp_path):
    double.result = {"content": [text("The code is 4471."), blob("mock://a.bin", bytes(range(256)))]}
    workshop.will_say("Looking.\n\n" + call("mock_read", what="[b]door"), "Found.", "It is 4471.")
    async with opened(workshop, tmp_path) as app:
        await app.send("Find my code.")
        await app.sees("Ran mock_read: b door")
        await app.sees("mock://a.bin was left out.")
        assert "4471" not in app.screen()
        await app.press("ctrl+n", "ctrl+o")
        await app.sees("Find my code.")
        await app.press("enter")
        await app.sees("Found.")
        await app.send("What is it?")
    earlier, later = (prompt.replace("<think>\n\n</think>\n\n", "") for prompt in workshop.prompts[1:3])
    assert "4471" in earlier and later.startswith(earlier + "Found.<|im_end|>")


async def test_a_chat_of_an_earlier_release_goes_on(workshop, tmp_path):
    result = {"ok": True, "tool": "old", "params": {}, "message": "Done."}
    messages = [
        {"role": "user", "content": "Then."},
        {"role": "assistant", "content": "So.", "tool_results": [result]},
    ]
    workshop.http.put("/app/conversations/old", json={"title": "Old", "messages": messages})
    workshop.will_say("Now.")
    async with opened(workshop, tmp_path) as app:
        await app.app.chat._open(await app.app.chat.saver.load("old"))
        await app.sees("Ran old")
        await app.send("And?")
    assert "assistant\nSo.<|im_end|>" in workshop.prompts[0]
