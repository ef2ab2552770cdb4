import os
import shlex

import pytest

from tests.support.inputs import samples
from tests.support.inputs.documents import pdf, scanned, typed
from tests.tui.driver import opened
from tui.chat.attachments import attach
from tui.widgets.paths import paths_in

PASTES = {
    "bare": str,
    "Windows Terminal": lambda path: f'"{path}" ',
    "PowerShell": lambda path: "& '{}'".format(str(path).replace("'", "''")),
    "URL": lambda path: f"{path.as_uri()}\r\n",
}
if os.name == "posix":
    PASTES["GNOME"] = lambda path: f"{shlex.quote(str(path))} "
    PASTES["macOS"] = lambda path: "".join(f"\\{c}" if c in " '()" else c for c in str(path)) + " "


@pytest.mark.parametrize("terminal", PASTES)
def test_a_dropped_path(tmp_path, terminal):
    paths = [tmp_path / "Zoë's notes (100%20).txt", tmp_path / "b.txt"]
    for path in paths:
        path.write_text("a")
    assert paths_in(PASTES[terminal](paths[0])) == paths[:1]
    if terminal not in ("bare", "PowerShell"):
        assert paths_in("".join(map(PASTES[terminal], paths))) == paths


@pytest.mark.parametrize("typed", ["", "'", "~nobody-at-all/a", "a\0b", "file://[", "a" * 5000])
def test_a_path_to_nothing(typed):
    with pytest.raises(OSError, match=r"no such file|not a file"):
        attach(typed)


@pytest.mark.anyio
async def test_a_refused_file_comes_off_and_what_was_left_out_is_said_once(qwen, tmp_path):
    (photo := tmp_path / "photo.txt").write_bytes(samples.png())
    (letter := tmp_path / "letter.jpg").write_bytes(pdf(typed("Dear Al"), scanned()))
    qwen.will_say("one", "two")
    async with opened(qwen, tmp_path) as app:
        await app.press("ctrl+l")
        await app.sees("Attach a file")
        await app.send(f'"{letter}" "{photo}"', wait=False)
        await app.sees("+ photo.txt")
        await app.send("Read it.")
        await app.sees("photo.txt was taken off")
        assert app.messages == []
        await app.send("")
        await app.send("Again.")
        assert [(message.content, message.note) for message in app.messages] == [
            ("Read it.", ""),
            ("one", "letter.jpg: Left out, as this model cannot see: scanned page 2."),
            ("Again.", ""),
            ("two", ""),
        ]
    assert "Dear Al" in qwen.prompts[1]


@pytest.mark.anyio
async def test_a_saved_chat_that_was_stuck_on_a_file_goes_on(qwen, tmp_path):
    (photo := tmp_path / "photo.png").write_bytes(samples.png())
    qwen.will_say("Hello.")
    async with opened(qwen, tmp_path) as app:
        app.app.chat.conversation.system = "Be brief."
        app.app.chat.conversation.say("Look.", attach(str(photo)))
        await app.send("Say hi")
        assert [message.content for message in app.messages] == ["Look.", "Say hi", "Hello."]


@pytest.mark.anyio
@pytest.mark.thorough
@pytest.mark.parametrize("words", [2600, 9000], ids=["it fits alone", "it never fits"])
async def test_taking_a_large_file_off_brings_the_oldest_turns_back(qwen, tmp_path, words):
    (manual := tmp_path / "manual.txt").write_text("second " * words)
    qwen.will_say("One.", "Two.", "Three.")
    async with opened(qwen, tmp_path) as app:
        await app.send("first " * 1800)
        app.app.chat._files = attach(str(manual))
        await app.send("Read it.", wait=False)
        await app.click_on("Leave out the oldest")
        if words == 9000:
            await app.click_on("Edit it")
        await app.answered()
        await app.press(*["up"] * (words == 2600), "escape")
        await app.send("")
        assert "left out" not in app.screen()
    assert "first first" in qwen.prompts[-1] and "second second" not in qwen.prompts[-1]
