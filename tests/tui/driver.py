"""Drives the real app with Textual's Pilot."""

import asyncio
import os
import time
from contextlib import asynccontextmanager
from multiprocessing import resource_tracker

from tui.app import ApplianceApp
from tui.client import Client


class Driver:
    def __init__(self, pilot):
        self.pilot, self.app = pilot, pilot.app
        self.press, self.click = pilot.press, pilot.click

    @property
    def messages(self):
        return self.app.chat.conversation.messages

    def screen(self):
        return "\n".join(strip.text.rstrip() for strip in self.app.screen._compositor.render_strips()) + "\n"

    async def until(self, condition):
        deadline = time.monotonic() + 40
        while not condition():
            assert time.monotonic() < deadline, self.screen()
            await asyncio.sleep(0.03)
        await self.pilot.pause()

    async def sees(self, text):
        await self.until(lambda: text in self.screen())

    async def click_on(self, text):
        await self.sees(text)
        row, line = next((row, line) for row, line in enumerate(self.screen().splitlines()) if text in line)
        await self.click(offset=(line.index(text), row))

    async def type(self, text):
        focused = self.app.focused
        (getattr(focused, "insert_text_at_cursor", None) or focused.insert)(text)
        await self.pilot.pause()

    async def send(self, text, wait=True):
        await self.type(text)
        await self.press("enter")
        if wait:
            await self.answered()

    async def answered(self):
        await self.until(lambda: not self.app.chat.busy)


@asynccontextmanager
async def opened(server, folder, key=None, client=None, size=(80, 24)):
    if os.name == "posix":
        # A scripted server shares this process, and cannot start this once Textual has taken stderr.
        resource_tracker.ensure_running()
    app = ApplianceApp(client or Client(server.url, key or server.key), folder / "theme.txt")
    async with app.run_test(size=size, notifications=True) as pilot:
        driver = Driver(pilot)
        await driver.until(lambda: app.connected)
        yield driver
