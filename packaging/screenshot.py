"""Draws docs/app.svg from the real app on the starter model. Run it with .venv's Python."""

import asyncio
import re
import tempfile
from pathlib import Path

from appliance.cli.connection import find_server
from appliance.store.home import Home
from bootstrap.native import ROOT
from tui.app import ApplianceApp
from tui.client import Client


async def chat(app: ApplianceApp) -> str:
    async with app.run_test(size=(80, 24)) as pilot:
        while not app.status or app.status.status != "ok":
            await pilot.pause(0.2)
        await pilot.press(*"Write a Python function that adds two numbers.", "enter")
        while app.chat.busy:
            await pilot.pause(0.2)
        await pilot.pause(0.5)
        return app.export_screenshot(simplify=True)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        find_server(Home.open(Path(folder)), start="shared") as server,
    ):
        picture = asyncio.run(chat(ApplianceApp(Client(server.url, server.key), Path(folder, "theme"))))
    without_web_fonts = re.sub(r"\s*@font-face \{.*?\}", "", picture, flags=re.DOTALL)
    (ROOT / "docs" / "app.svg").write_text(without_web_fonts, "utf-8")
