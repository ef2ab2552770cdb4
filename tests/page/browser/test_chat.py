"""Chatting with a scripted model."""

import re
import socket
import time

import msgspec
import pytest
from playwright.sync_api import expect

from appliance.models.starter import STARTER_ID
from tests.page import hostile
from tests.support.inputs import samples
from tests.support.scripted import ScriptedContext
from tests.support.server import wait_until
from tui.chat.attachments import Attached

RICH = f"""### Plan

1. **One** 🙂

2. Two, at https://example.invalid/{"long" * 20}

| Fruit | Price | {"Wide" * 20} |
|---|--:|---|
| Pear | 3 | |

```python
def add(a, b):  # {"wide " * 20}

    return "sum", 1
```

> Quoted

Last."""


def test_markdown_that_streams_in_ends_as_if_it_came_whole(phone, media_server, monkeypatch):
    launch, sent = ScriptedContext.launch, []
    monkeypatch.setattr(ScriptedContext, "launch", lambda *given: time.sleep(0.015) or launch(*given))
    phone.join(media_server).page.on("request", lambda request: sent.append(request.post_data or ""))
    phone.tap("Settings")
    phone.page.get_by_label("Think first").check()
    phone.page.get_by_label("Instructions").fill("Be brief.")
    phone.assert_accessible()
    phone.tap("Close")
    media_server.will_say(f"Pears, <b>surely</b>.</think>\n\n{RICH}")
    reply = phone.ask("Plan it")
    assert "Be brief." in media_server.prompts[0]
    expect(reply.get_by_role("cell", name="Pear")).to_be_visible()
    expect(reply.locator("pre .keyword").first).to_have_text("def")
    expect(reply.get_by_text("Pears, <b>surely</b>.")).to_be_hidden()
    reply.get_by_text("Thinking").click()
    expect(reply.get_by_text("Pears, <b>surely</b>.")).to_be_visible()
    expect(phone.page.locator("#announcer")).to_contain_text("Last.")
    assert "Plan" not in [body for body in sent if body.startswith('{"texts"')][-1]
    phone.assert_accessible()

    phone.tap("Copy code")
    phone.field.press("Control+V")
    expect(phone.field).to_have_value(re.compile(r"^def add.*\n\n    return \"sum\", 1\n$"))

    streamed = reply.locator(".markdown").inner_html().replace("Copied", "Copy")
    wait_until(lambda: [message.get("note") for message in phone.saved(media_server)] == [None, None])
    phone.page.reload()
    expect(phone.replies).to_contain_text("Last.")
    assert phone.replies.locator(".markdown").inner_html() == streamed


def test_hostile_text_runs_and_fetches_nothing(phone, media_server):
    with socket.create_server(("127.0.0.1", 0)) as outside:
        outside.setblocking(False)
        url = f"http://127.0.0.1:{outside.getsockname()[1]}"
        text, asked = "\n\n".join(hostile.replies(url)), []
        phone.join(media_server).page.context.on("request", lambda request: asked.append(request.url))
        phone.think()
        phone.attach(name := "<img src=x onerror=window.ran=true>.txt", b"Hello")
        media_server.will_say(f"{hostile.replies(url)[1]}</think>\n\n{text}")
        reply = phone.ask(text)
        expect(reply.locator(".markdown")).to_contain_text("<script>window.ran = true;")
        expect(reply.get_by_role("table")).to_be_visible()
        expect(phone.questions).to_contain_text(name)
        assert phone.questions.locator(".plain").text_content() == text

        links = reply.get_by_role("link").all()
        assert len(links) > 5
        links[0].hover()
        reply.get_by_role("link", name="Picture: secret").tap()
        expect(phone.page.get_by_role("dialog")).to_contain_text(f"{url}/markdown.png?secret=1")
        phone.tap("Cancel")
        phone.page.reload()
        phone.tap("Saved chats")
        expect(phone.page.get_by_role("dialog")).to_contain_text("<script>window.ran")
        phone.tap("Close")
        expect(phone.replies.get_by_role("table")).to_be_visible()

        assert phone.page.evaluate("window.ran") is None
        assert [each for each in asked if not each.startswith(f"{media_server.url}/")] == []
        with pytest.raises(BlockingIOError):  # not even a connection
            outside.accept()

        phone.replies.get_by_role("link", name="Picture: secret").tap()
        phone.tap("Open")  # which shows that it would have been seen
        outside.settimeout(60)
        outside.accept()[0].close()


def test_edit_regenerate_and_the_list_of_chats(phone, new_phone, media_server):
    media_server.will_say("First.", "Second.", "Again.", "Edited.", "Other.")
    phone.join(media_server).ask("One")
    phone.ask("Two")
    phone.tap("Regenerate")
    expect(phone.replies.locator(".markdown")).to_have_text(["First.", "Again."])
    assert "Second." not in media_server.prompts[-1]
    phone.finished()
    phone.field.fill("A draft")
    phone.button("Edit").first.click()
    expect(phone.field).to_have_value("One")
    phone.send("Apples")
    expect(phone.replies.locator(".markdown")).to_have_text(["Edited."])
    expect(phone.field).to_have_value("A draft")
    phone.finished()

    phone.tap("New chat")
    phone.page.get_by_label("Model", exact=True).select_option(STARTER_ID)
    with phone.page.expect_request("**/chat/completions") as request:
        phone.ask("Pears")
    assert request.value.post_data_json["model"] == STARTER_ID
    wait_until(lambda: phone.saved(media_server))

    other = new_phone().join(media_server)
    other.tap("Saved chats")
    expect(other.page.get_by_role("dialog")).to_contain_text("No chats yet.")
    other.page.goto(phone.page.url)
    other.page.reload()
    expect(other.notice).to_contain_text("no such conversation")

    phone.tap("Saved chats")
    titles = phone.page.locator("#chat-list .open")
    expect(titles).to_have_text(["Pears", "Apples"])
    phone.assert_accessible()
    phone.tap("Delete Pears")
    phone.assert_accessible()
    phone.tap("Delete")
    expect(titles).to_have_text(["Apples"])
    phone.page.get_by_role("searchbox").fill("absent")
    expect(titles).to_have_count(0)
    phone.page.get_by_role("searchbox").fill("edited")
    phone.tap("Apples")
    expect(phone.replies.locator(".markdown")).to_have_text(["Edited."])
    expect(phone.page.get_by_label("Model", exact=True)).to_have_value("qwen")


def test_a_refused_message_goes_back_to_the_composer(phone, media_server):
    media_server.will_say("Hello.", "Read.")
    phone.join(media_server).ask("Hi")
    phone.attach("empty.txt", b"")
    expect(phone.notice).to_contain_text("empty.txt is empty")
    phone.tap("Edit")
    phone.attach("photo.png", samples.png(), "image/png")
    expect(phone.page.locator("#attached img")).to_have_js_property("naturalWidth", 160)
    phone.send("What is this?")  # this model cannot see
    expect(phone.notice).to_contain_text("image")
    expect(phone.field).to_have_value("What is this?")
    expect(phone.replies.locator(".markdown")).to_have_text(["Hello."])
    phone.assert_accessible()

    phone.tap("Remove photo.png")
    phone.attach("code.ts", b"let answer = 42", "video/mp2t")
    phone.tap("Send")
    expect(phone.replies.locator(".markdown")).to_have_text(["Read."])
    assert "let answer = 42" in media_server.prompts[-1]
    saved = wait_until(lambda: [file for each in phone.saved(media_server) for file in each.get("files", ())])
    assert msgspec.convert(saved, list[Attached])[0].name == "code.ts"  # the terminal app can open it


def test_a_chat_that_outgrows_the_context_can_leave_out_its_start(phone, media_server):
    media_server.will_say("One.", "Two.")
    phone.join(media_server).page.get_by_label("Model", exact=True).select_option(STARTER_ID)
    size = media_server.http.get("/v1/models/starter").json()["context_length"]
    phone.ask("apple" + " a" * (size * 6 // 10))
    phone.send("pear" + " a" * (size * 6 // 10))
    phone.tap("Leave out")
    expect(phone.replies.locator(".markdown")).to_have_text(["One.", "Two."])
    assert "apple" not in media_server.prompts[-1]


def test_by_keyboard_alone(new_phone, media_server):
    media_server.will_say("Hello.", "Again.")
    desk = new_phone(viewport={"width": 1200, "height": 800}, is_mobile=False, has_touch=False)
    keyboard = desk.page.keyboard

    def go_to(control, key):
        for _ in range(12):
            keyboard.press(key)
            if control.evaluate("(control) => control === document.activeElement"):
                return
        raise AssertionError(f"{control} cannot be reached")

    desk.page.goto(media_server.url)
    go_to(desk.page.get_by_role("textbox"), "Tab")
    keyboard.type(f"{media_server.key}\n")
    desk.wait_until_ready()
    go_to(desk.field, "Tab")
    for key in ("a", "Shift+Enter", "b", "Enter"):
        keyboard.press(key)
    expect(desk.page.locator("#announcer")).to_have_text("Hello.")
    assert "a\nb" in media_server.prompts[0]
    go_to(desk.button("Regenerate"), "Shift+Tab")
    keyboard.press("Enter")
    expect(desk.page.locator("#announcer")).to_have_text("Again.")
    expect(desk.button("Send")).to_be_focused()
