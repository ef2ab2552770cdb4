import json
from urllib.parse import urlsplit

import pytest

from tests.support.server import Server, wait_until
from tests.tools.conftest import call
from tests.tui.driver import opened

pytestmark = [pytest.mark.anyio, pytest.mark.thorough]


async def test_a_chat_with_the_real_model(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    async with opened(server, tmp_path) as app:
        await app.press(*"Hi", "ctrl+j", *"you")
        await app.send("")
        assert app.messages[0].content == "Hi\nyou"
        await app.sees("tokens/s · context")

        await app.press("up", "ctrl+u", "backspace", "ctrl+u")
        await app.send("What is the capital of Japan?")
        assert [message.role for message in app.messages] == ["user", "assistant"]
        await app.sees("Tokyo")

        first = app.messages[1]
        await app.click_on("regenerate")
        await app.until(lambda: app.messages[-1] is not first)
        await app.answered()
        await app.press("ctrl+g")
        assert app.app.clipboard == app.messages[1].content != ""

        for kind in ("Markdown", "JSON"):
            await app.press("ctrl+p")
            await app.type(f"Export this chat as {kind}")
            await app.until(lambda: "New chat" not in app.screen() and app.screen().count(f"as {kind}") > 1)  # noqa: B023
            await app.press("enter")
            await app.until(lambda: len(app.app.screen_stack) == 1)
        await app.until(lambda: len(list(tmp_path.glob("chat-*"))) == 2)
        assert "capital of Japan" in next(tmp_path.glob("*.md")).read_text()
        assert len(json.loads(next(tmp_path.glob("*.json")).read_text())["messages"]) == 2

    async with opened(server, tmp_path) as app:
        await app.press("ctrl+o", *"japan")
        await app.sees("What is the capital")
        await app.press("enter")
        await app.sees("Tokyo")
        await app.press("ctrl+o")
        await app.sees("Saved chats")
        await app.click_on("Delete")
        await app.sees("Delete this chat?")
        await app.press("enter")
        await app.until(lambda: not server.http.get("/app/conversations?q=japan").json())


async def test_stopping_keeps_the_text_and_frees_the_engine(server, tmp_path):
    async with opened(server, tmp_path) as app:
        await app.send("Write a very long essay about the history of the sea.", wait=False)
        await app.until(lambda: app.messages[-1].role == "assistant" and app.messages[-1].content)
        await app.press("escape")
        await app.sees("Stopped.")
        assert app.messages[-1].content
        wait_until(lambda: server.metric("engine_running") == 0)


async def test_output_is_never_markup_or_escapes(qwen, tmp_path):
    qwen.will_say("[bold]a[/bold] [@click=app.quit]b[/] \x1b[2J\x1b]0;x\x07 <b>c</b> [/oops]")
    async with opened(qwen, tmp_path) as app:
        await app.send("[red]mine[/] [/nope]")
        await app.sees("[bold]a[/bold] [@click=app.quit]b[/] [2J]0;x <b>c</b> [/oops]")
        assert "[red]mine[/] [/nope]" in app.screen()
        await app.press("ctrl+o")
        await app.until(lambda: "Saved chats" in app.screen() and "[red]mine" in app.screen())


async def test_settings_thinking_and_tools(qwen, tmp_path):
    qwen.will_say(
        "A hidden thought.\n</think>\n\n" + call("compose_script", brief="a fox"),
        "The fox runs.",
        "\n</think>\n\nHere it is.",
    )
    async with opened(qwen, tmp_path) as app:
        await app.press("ctrl+s")
        await app.sees("System prompt")
        await app.press("tab", "enter", "down", "enter", "tab")
        await app.type("Be terse.")
        await app.press("ctrl+s")
        await app.sees("· thinking")
        await app.send("Write a film script.")
        assert "Be terse." in qwen.prompts[0]
        await app.sees("Here it is.")
        for title, inside in (
            ("Thinking (3 words)", "A hidden thought."),
            ("Ran compose_script", "The fox runs."),
        ):
            assert inside not in app.screen()
            await app.click_on(title)
            await app.sees(inside)


async def test_outgrowing_the_context_is_a_choice(qwen, tmp_path):
    qwen.will_say("One.", "Two.", "Three.")
    async with opened(qwen, tmp_path) as app:
        await app.send("first " * 1800)
        await app.send("second " * 2600, wait=False)
        await app.sees("This no longer fits")
        await app.click_on("Leave out the oldest")
        await app.answered()
        assert (app.messages[-1].content, len(app.messages)) == ("Two.", 4)
        assert "first" not in qwen.prompts[-1].partition("<|im_start|>user")[2]
        assert "2 left out" in app.screen()

        await app.press("ctrl+n")
        await app.send("huge " * 5000, wait=False)
        await app.sees("This message is too long")
        await app.press("enter")
        await app.answered()
        assert app.app.focused.text.count("huge") == 5000


async def test_an_ordinary_key_gets_only_the_chat(server, tmp_path):
    async with opened(server, tmp_path, key=server.add_key("child")) as app:
        await app.press("f3")
        assert "Monitor" not in app.screen()
        await app.send("What is the capital of Japan?")
        await app.sees("Tokyo")


async def test_it_says_when_the_server_is_gone_and_loses_nothing(home, tmp_path):
    with Server(home.root) as first:
        port = urlsplit(first.url).port
        async with opened(first, tmp_path) as app:
            first.process.kill()
            await app.sees("Reconnecting")
            await app.send("What is the capital of Japan?")
            await app.sees("Ctrl+R tries again")
            with Server(home.root, "--port", port) as second:
                await app.sees("● ready")
                await app.until(lambda: second.http.get("/app/conversations").json())
                await app.press("ctrl+r")
                await app.sees("Tokyo")


async def test_a_file_goes_with_a_message_until_it_changes(qwen, tmp_path):
    (path := tmp_path / "[my] notes.txt").write_text("The code is 1234.")
    qwen.will_say("one", "two")
    async with opened(qwen, tmp_path) as app:
        for typed in (tmp_path / "absent", f'"{path}"'):
            await app.press("ctrl+l")
            await app.sees("Attach a file")
            await app.send(str(typed), wait=False)
            await app.sees("Cannot attach")
        await app.sees("+ [my] notes.txt")
        await app.send("Read it.")
        await app.sees("Attached: [my] notes.txt")
        await app.sees("one")
        path.write_text("A secret.")
        await app.send("Again.")
    assert "The code is 1234.\n[End of the file]\nRead it." in qwen.prompts[0]
    assert "has since changed" in qwen.prompts[1]


async def test_a_tool_shows_its_progress_and_its_picture(media_server, tmp_path):
    media_server.will_say(call("generate_image", prompt="a fox"), "Here.")
    media_server.endpoint.flowing.clear()
    async with opened(media_server, tmp_path) as app:
        await app.send("Draw a fox.", wait=False)
        await app.sees("Running generate_image")
        media_server.endpoint.flowing.set()
        await app.sees("▀" * 28)
