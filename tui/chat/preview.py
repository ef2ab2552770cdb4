"""A picture that a tool made, in half-block characters, which any terminal can draw."""

import asyncio
import io
from urllib.parse import quote

from rich.color import Color
from rich.style import Style
from rich.text import Text
from textual.widgets import Static

from tui.client import ApiError, Client
from tui.widgets.text import plain

COLUMNS, ROWS = 56, 14


def half_blocks(data: bytes) -> Text:
    from PIL import Image

    with Image.open(io.BytesIO(data), formats=("PNG", "JPEG", "WEBP")) as file:
        scale = min(COLUMNS / file.width, 2 * ROWS / file.height)
        width, rows = max(round(file.width * scale), 1), max(round(file.height * scale / 2), 1)
        pixels = file.convert("RGB").resize((width, 2 * rows), Image.Resampling.BOX).tobytes()

    def colour(x: int, y: int) -> Color:
        return Color.from_rgb(*pixels[3 * (y * width + x) :][:3])

    lines = (
        Text.assemble(*(("▀", Style(color=colour(x, y), bgcolor=colour(x, y + 1))) for x in range(width)))
        for y in range(0, 2 * rows, 2)
    )
    return Text("\n").join(lines)


class Preview(Static):
    def __init__(self, client: Client, asset_id: str) -> None:
        super().__init__(classes="preview")
        self._client, self._asset_id = client, asset_id

    def on_mount(self) -> None:
        self.run_worker(self._draw())

    async def _draw(self) -> None:
        try:
            # By id from our own server, never by whatever link a result holds.
            data = await self._client.call("GET", f"/assets/{quote(self._asset_id, safe='')}", patience=30)
            self.update(await asyncio.to_thread(half_blocks, data))
        except (ApiError, OSError) as error:
            self.update(plain(f"No preview. {error}"))
