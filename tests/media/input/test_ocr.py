"""Text in pictures, read with the real networks."""

import asyncio

import numpy as np
import pytest

from appliance.media.input.contents import Contents, Picture, Role
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.ocr import networks, scan_reader
from appliance.media.input.ocr.recognition import Recognized, recognize
from appliance.media.input.ocr.scan_reader import ScanReader
from appliance.system.lanes import working_for
from tests.support.inputs.documents import pdf, placed, printed, typed

LINES = "The boiler was serviced on 4 May.", "Its pressure is 1.5 bar."


def read(picture):
    return recognize(np.asarray(picture), 1)


@pytest.mark.parametrize(
    "turn", [3, *(pytest.param(turn, marks=pytest.mark.thorough) for turn in (90, 180, 268))]
)
def test_a_scan_is_read_however_it_lay(turn):
    assert read(printed(*LINES, turn=turn)) == Recognized("\n".join(LINES))


def test_a_scanned_table_keeps_its_empty_cells():
    text = read(printed("Item\tOut\tIn", "Nails\t6.50", "Sale\t\t20.00")).text
    assert text.splitlines()[2:] == ["| Nails | 6.50 |  |", "| Sale |  | 20.00 |"]


def test_a_stamp_across_typed_text_is_read_alone():
    stamp = placed(printed("CANCELLED", size=(200, 80), turn=20), (60, 660, 150, 100))
    data = pdf(lambda canvas: (stamp(canvas), typed(*["This booking is confirmed and paid."] * 9)(canvas)))
    (picture,) = read_document(data, 1, for_ocr=True).pictures
    assert (picture.role, recognize(picture.pixels, 1).text) == (Role.MARK, "CANCELLED")


def test_no_text_is_made_up():
    noise = np.random.default_rng(0).integers(0, 255, (200, 200), np.uint8)
    assert recognize(noise, 1).text == recognize(np.zeros((1, 1), np.uint8), 1).text == ""


def scan(pages):
    pixels = np.zeros((1, 1), np.uint8)
    pictures = [
        Picture(Role.SCAN, n, pixels if n <= scan_reader.MAX_SCANS else None) for n in range(1, pages + 1)
    ]
    return Contents(pictures, has_text=False)


class Scripted(ScanReader):
    def __init__(self, *outcomes):
        self.outcomes = [*outcomes]

    async def _recognize(self, picture):
        if isinstance(outcome := self.outcomes.pop(0) if self.outcomes else ("a" * 100, 0), Exception):
            raise outcome
        return outcome


@pytest.mark.parametrize(
    ("pages", "context", "outcomes", "count", "warning"),
    [
        (60, 10**5, [], 50, "OCR reads 50 pages of a file. Send the others by themselves."),
        (9, 100, [], 3, "OCR stopped, as no more text fits the context."),
        (2, 999, [("a [unreadable]", 1)], 2, "OCR could not make out some lines: scanned page 1."),
        (2, 999, [TimeoutError()], 1, "OCR failed: scanned page 1."),
    ],
)
def test_what_is_not_read_is_named(pages, context, outcomes, count, warning):
    asyncio.run(Scripted(*outcomes).read(contents := scan(pages), context))
    assert (sum(bool(picture.text) for picture in contents.pictures), contents.warnings) == (count, [warning])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(networks, "is_installed", lambda: False)
    asyncio.run(Scripted().read(contents := scan(1), 999))
    assert "`ocr` extra" in contents.warnings[0]


@pytest.mark.thorough
def test_a_long_scan_lets_others_in_and_stops_when_cancelled():
    async def main():
        reader, long = ScanReader(lambda: True), [scan(1), scan(1)]
        for contents in long:
            contents.parts *= 10_000

        async def as_key(key, contents):
            working_for.set(key)
            await reader.read(contents, 999)

        tasks = [asyncio.create_task(as_key(key, contents)) for key, contents in zip("ab", long, strict=True)]
        await asyncio.create_task(as_key("c", scan(1)))
        assert not any(task.done() for task in tasks)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        assert all(task.cancelled() for task in tasks)
        await reader.close()

    asyncio.run(main())
