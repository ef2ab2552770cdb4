"""Reads the text in one picture. This runs in a child process."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from appliance.media.input.documents.layout.page_text import page_text
from appliance.media.input.documents.layout.phrases import Word
from appliance.media.input.ocr.networks import DETECTOR, RECOGNIZER, network
from appliance.media.input.ocr.text_lines import MAX_LINES, Line, as_input, find_lines

UNREADABLE = "[unreadable]"
_HEIGHT, _MIN_WIDTH, _MAX_WIDTH = 48, 96, 3200  # of a line, as the recognizer sees it
_LEGIBLE, _SURE = 0.75, 0.95  # the mean chance of a line's characters
_INK = 24  # of 255, off the background
_MARGIN = 32
_EM = 0.8  # of a line's height
_POINTS = 11  # the size that the layout is told the usual line has


@dataclass
class Recognized:
    text: str = ""
    unreadable: int = 0  # lines


def recognize(pixels: NDArray[np.uint8], threads: int) -> Recognized:
    if not (picture := _inked_part(Image.fromarray(pixels).convert("L"))):
        return Recognized()
    lines = find_lines(network(DETECTOR, threads), picture)
    if not lines:
        return Recognized()
    recognizer = _Recognizer(network(RECOGNIZER, threads), picture)
    scale = _POINTS / (_EM * float(np.median([line.height for line in lines])))
    directions = defaultdict(list)
    for line in lines[:MAX_LINES]:
        directions[round(line.angle / 45) % 4].append(line)
    words, unreadable, legible = [], max(len(lines) - MAX_LINES, 0), 0
    for group in directions.values():
        for line in recognizer.upright(group):
            text, chance = recognizer.read(line)
            if text and chance >= _LEGIBLE:
                words.append(_word(text, line, scale))
                legible += 1
            elif line.is_long or len(text) > 1:  # the rest are specks
                words.append(_word(UNREADABLE, line, scale))
                unreadable += 1
    if legible < unreadable:  # handwriting, or a script that it does not know. The rest is then guessed too.
        return Recognized(unreadable=legible + unreadable)
    for order, word in enumerate(sorted(words, key=lambda word: word.y)):
        word.order = order
    return Recognized(page_text(words), unreadable)


def _inked_part(picture: Image.Image) -> Image.Image | None:
    """So that a page with only a stamp costs only the stamp."""
    grey = np.asarray(picture).astype(np.int16)
    if not (box := Image.fromarray(np.abs(grey - grey[0, 0]) > _INK).getbbox()):
        return None
    part = Image.new("L", (box[2] - box[0] + 2 * _MARGIN, box[3] - box[1] + 2 * _MARGIN), int(grey[0, 0]))
    part.paste(picture.crop(box), (_MARGIN, _MARGIN))
    return part


def _word(text: str, line: Line, scale: float) -> Word:
    cos, sin = math.cos(math.radians(line.angle)), math.sin(math.radians(line.angle))
    length, drop = max(line.length - 0.4 * line.height, 1), 0.2 * line.height
    x, y = line.x - cos * length / 2 - sin * drop, line.y - sin * length / 2 + cos * drop
    size = _EM * line.height * scale
    is_usual = 0.7 < size / _POINTS < 1.4  # a box's height tells a size only roughly
    return Word(text, x * scale, y * scale, length * scale, _POINTS if is_usual else size, line.angle)


class _Recognizer:
    def __init__(self, session: Any, picture: Image.Image) -> None:
        self._session, self._picture = session, picture
        self._characters = ["", *session.get_modelmeta().custom_metadata_map["character"].splitlines(), " "]
        self._known: dict[Line, tuple[str, float]] = {}

    def upright(self, lines: list[Line]) -> list[Line]:
        """These run along one axis. A few are read both ways, to learn which is up."""
        first = lines[0].angle
        lines = [
            line if abs((line.angle - first + 180) % 360 - 180) < 90 else line.reversed() for line in lines
        ]
        samples = sorted(lines, key=lambda line: abs(line.length / line.height - 12))[:3]
        chance = sum(self.read(line)[1] for line in samples)
        if (abs(first) < 45 and chance > _SURE * len(samples)) or chance >= sum(
            self.read(line.reversed())[1] for line in samples
        ):
            return lines
        return [line.reversed() for line in lines]

    def read(self, line: Line) -> tuple[str, float]:
        if line not in self._known:
            chances = self._session.run(None, {"x": self._strip(line)})[0][0]
            best = chances.argmax(axis=1)
            kept = (best != 0) & (best != np.pad(best, (1, 0))[:-1])  # CTC: without blanks and repeats
            text = "".join(self._characters[index] for index in best[kept]).strip()
            self._known[line] = text, float(chances[kept, best[kept]].mean()) if text else 0.0
        return self._known[line]

    def _strip(self, line: Line) -> NDArray[np.float32]:
        cos, sin = math.cos(math.radians(line.angle)), math.sin(math.radians(line.angle))
        x = line.x - (cos * line.length - sin * line.height) / 2
        y = line.y - (sin * line.length + cos * line.height) / 2
        size = max(round(line.length), 1), max(round(line.height), 1)
        strip = self._picture.transform(
            size,
            Image.Transform.AFFINE,
            (cos, -sin, x, sin, cos, y),
            Image.Resampling.BICUBIC,
            fillcolor=self._picture.getpixel((0, 0)),
        )
        width = min(max(round(_HEIGHT * line.length / line.height), 8), _MAX_WIDTH)
        values = as_input(strip.resize((width, _HEIGHT), Image.Resampling.BILINEAR))
        return np.pad(values, ((0, 0), (0, 0), (0, 0), (0, max(_MIN_WIDTH - width, 0))))
