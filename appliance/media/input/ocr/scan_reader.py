"""Has a file's pictures read by OCR, one at a time, so that keys take turns and a cancel stops it."""

import os
from collections import Counter
from collections.abc import Callable

from appliance.errors import WorkerFailed
from appliance.media.input.contents import (
    CHARACTERS_A_TOKEN,
    Contents,
    Picture,
    Role,
    listed,
    without_boundaries,
)
from appliance.media.input.ocr import networks
from appliance.media.process_pool import ProcessPool

MAX_SCANS = 50  # pictures of one file
MAX_ILLUSTRATIONS = 12  # of each kind, beside a text that can be read without them
MAX_SECONDS = 60  # for one picture
MAX_THREADS = 4
_CONTEXT_SHARE = 0.75  # the rest is for the question and the answer


class ScanReader:
    def __init__(self, in_game_mode: Callable[[], bool]) -> None:
        self._processes = ProcessPool("OCR", size=2, priority="falling")
        self._in_game_mode = in_game_mode

    async def read(self, contents: Contents, context: int) -> None:
        """Gives text to the pictures that have some, for as long as a context of this size has room."""
        if not contents.pictures:
            return
        if not networks.is_installed():
            contents.warnings.append('OCR needs the `ocr` extra: pip install ".[ocr]".')
            return
        room = _CONTEXT_SHARE * context * CHARACTERS_A_TOKEN - contents.characters
        tried, unclear, failed = Counter[Role](), [], []
        for picture in contents.pictures:
            if picture.pixels is None or picture.role is Role.FRAME:
                continue
            tried[picture.role] += 1
            if (
                contents.has_text
                and picture.role is not Role.SCAN
                and tried[picture.role] > MAX_ILLUSTRATIONS
            ):
                continue
            if room < 0:
                contents.warnings.append("OCR stopped, as no more text fits the context.")
                break
            try:
                text, unreadable = await self._recognize(picture)
            except (TimeoutError, WorkerFailed):
                failed.append(picture)
                continue
            unclear += [picture] * bool(unreadable and (text or picture.role is Role.SCAN))
            picture.text, room = without_boundaries(text), room - len(text)
        else:
            if sum(each.role in (Role.SCAN, Role.PAGE) for each in contents.pictures) > MAX_SCANS:
                contents.warnings.append(
                    f"OCR reads {MAX_SCANS} pages of a file. Send the others by themselves."
                )
        if unclear:
            contents.warnings.append(f"OCR could not make out some lines: {listed(unclear)}.")
        if failed:
            contents.warnings.append(f"OCR failed: {listed(failed)}.")

    async def _recognize(self, picture: Picture) -> tuple[str, int]:
        from appliance.media.input.ocr.recognition import recognize  # Pillow is large

        threads = 1 if self._in_game_mode() else min(max((os.cpu_count() or 1) // 4, 1), MAX_THREADS)
        found = await self._processes.run(recognize, picture.pixels, threads, seconds=MAX_SECONDS)
        return found.text, found.unreadable

    async def close(self) -> None:
        await self._processes.rest()
