"""A browser of a phone's size, used by the names that a screen reader would say."""

import json
import secrets

from playwright.sync_api import expect

from tests.support import files

_PHONE = {"viewport": {"width": 390, "height": 760}, "is_mobile": True, "has_touch": True}


class Phone:
    def __init__(self, chromium, **options):
        self.page = page = chromium.new_context(**_PHONE | options).new_page()
        page.set_default_timeout(60_000)
        self.faults = []  # uncaught errors, and whatever the content security policy had to stop
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("console", lambda line: "Content Security" in line.text and self.faults.append(line.text))
        self.field = page.get_by_role("textbox", name="Message")
        self.questions, self.replies = page.locator("article.user"), page.locator("article.assistant")
        self.notice = page.locator("#notice")

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def tap(self, name):
        self.button(name).last.click()

    def type_key(self, text):
        self.page.get_by_label("paste a key").fill(text)
        self.tap("Connect")

    def join(self, server, url=None):
        """With a key of its own."""
        self.page.goto(url or server.url)
        self.key = server.add_key(f"phone-{secrets.token_hex(4)}")
        self.type_key(self.key)
        self.wait_until_ready()
        return self

    def wait_until_ready(self):
        expect(self.page.get_by_label("Model", exact=True)).not_to_have_value("")

    def think(self):
        self.tap("Settings")
        self.page.get_by_label("Think first").check()
        self.tap("Close")

    def send(self, text):
        self.field.fill(text)
        self.tap("Send")

    def ask(self, text):
        """The reply, once it is complete."""
        count = self.replies.count()
        self.send(text)
        expect(self.replies).to_have_count(count + 1)
        return self.finished()

    def finished(self):
        expect(self.button("Send")).to_be_visible()
        self.page.evaluate("import('/page/markdown.js').then((markdown) => markdown.rendered())")
        return self.replies.last

    def attach(self, name, content, media_type="text/plain"):
        with self.page.expect_file_chooser() as chooser:
            self.tap("Attach a photo or file")
        chooser.value.set_files({"name": name, "mimeType": media_type, "buffer": content})

    def saved(self, server):
        """The messages of the open chat, as the server has them."""
        path = "/app/conversations/" + self.page.url.partition("#chat=")[2]
        response = server.http.get(path, headers={"authorization": f"Bearer {self.key}"})
        return response.json()["messages"] if response.is_success else []

    def assert_accessible(self):
        """In light and dark, axe-core finds no fault of any rank, and nothing sticks out sideways."""
        if not self.page.evaluate("'axe' in window"):
            self.page.evaluate(files.axe().read_text("utf-8"))
        for scheme in ("dark", "light"):
            self.page.emulate_media(color_scheme=scheme)
            results = self.page.evaluate("axe.run({preload: false, resultTypes: ['violations']})")
            faults = [
                (each["id"], each["impact"], each["nodes"][0]["html"]) for each in results["violations"]
            ]
            assert results["passes"] and not faults, json.dumps(faults, indent=1)
        for frame in self.page.locator("html, #scroller").all():
            assert frame.evaluate("(frame) => frame.scrollWidth <= frame.clientWidth")
