"""A page's words as text, in the order in which a person reads them."""

import math
import re
import statistics
from collections.abc import Iterable
from dataclasses import replace

from appliance.media.input.documents.layout.columns import regions
from appliance.media.input.documents.layout.grids import Headings, written
from appliance.media.input.documents.layout.phrases import (
    Phrase,
    Rule,
    Rules,
    Word,
    is_right_to_left,
    phrases_of,
    with_markers_joined,
)

Point = tuple[float, float]
Stroke = tuple[Point, Point]

_SAME_DIRECTION = 8  # degrees
_MAX_LABEL_LENGTH = 40
_MIN_RULE_LENGTH = 16  # points; the sides of a check box are shorter


def page_text(words: list[Word], strokes: Iterable[Stroke] = (), headings: Headings | None = None) -> str:
    """Most of the text sets what is upright. What runs another way, as a watermark does, comes after it."""
    (headings := headings or Headings()).turn_page()
    if not words:
        return ""
    (angle, main), *others = _by_direction(words)
    mirrored = is_right_to_left("".join(word.text for word in main))
    level, upright = _rules(strokes, angle, mirrored)
    phrases = phrases_of(_levelled(main, angle, mirrored), upright, mirrored)
    left, right = min(each.left for each in phrases), max(each.right for each in phrases)
    after, none = [], Rules([])
    for own_angle, group in others:
        is_own_mirrored = is_right_to_left("".join(word.text for word in group))
        apart = []
        for phrase in phrases_of(_levelled(group, own_angle, is_own_mirrored), none, is_own_mirrored):
            label = None if mirrored or is_own_mirrored else _as_label(phrase, own_angle - angle)
            if label and left < label.left < right + 0.25 * (right - left):
                phrases.append(label)
            else:
                apart.append(phrase)
        after += [_text(apart, none, none, Headings())] if apart else []
    return "\n\n".join([_text(phrases, level, upright, headings), *after])


def _text(phrases: list[Phrase], level: Rules, upright: Rules, headings: Headings) -> str:
    parts = (
        "\n".join(written([with_markers_joined(row, upright) for row in rows], level, upright, headings))
        for rows in regions(phrases, level)
    )
    return re.sub(r"\n{3,}", "\n\n", "\n\n".join(parts)).strip()


def _turn(angle: float, origin: float) -> float:
    return (angle - origin + 180) % 360 - 180


def _by_direction(words: list[Word]) -> list[tuple[float, list[Word]]]:
    """The direction with the most text first."""
    groups: dict[float, list[Word]] = {}
    for word in sorted(words, key=lambda word: -len(word.text)):
        near = (angle for angle in groups if abs(_turn(word.angle, angle)) < _SAME_DIRECTION)
        groups.setdefault(next(near, word.angle), []).append(word)
    found = [
        (angle + statistics.median(_turn(word.angle, angle) for word in group[: len(group) // 2 + 1]), group)
        for angle, group in groups.items()
    ]
    return sorted(found, key=lambda pair: -sum(len(word.text) for word in pair[1]))


def _turned(x: float, y: float, angle: float) -> Point:
    """Where it lies when the page is turned back by this angle."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return x * cos + y * sin, y * cos - x * sin


def _levelled(words: list[Word], angle: float, mirrored: bool) -> list[Word]:
    if angle:
        turned = ((word, _turned(word.x, word.y, angle)) for word in words)
        words = [Word(word.text, x, y, word.width, word.size, 0, word.order) for word, (x, y) in turned]
    return [replace(word, x=-word.x - word.width) for word in words] if mirrored else words


def _as_label(phrase: Phrase, angle: float) -> Phrase | None:
    """A short text on its side, such as a narrow column's heading, as if it stood level at its foot."""
    if abs(abs(_turn(angle, 0)) - 90) > _SAME_DIRECTION or len(phrase.text) > _MAX_LABEL_LENGTH:
        return None
    x, y = max(
        (_turned(end, phrase.middle, -angle) for end in (phrase.left, phrase.right)), key=lambda p: p[1]
    )
    return replace(phrase, left=x - phrase.size / 2, right=x + phrase.size / 2, y=y)


def _rules(strokes: Iterable[Stroke], angle: float, mirrored: bool) -> tuple[Rules, Rules]:
    level, upright, sign = [], [], -1 if mirrored else 1
    for start, end in strokes:
        (x0, y0), (x1, y1) = _turned(*start, angle), _turned(*end, angle)
        if abs(y1 - y0) < 1:
            level.append(Rule(y0, *sorted((sign * x0, sign * x1))))
        elif abs(x1 - x0) < 1:
            upright.append(Rule(sign * x0, *sorted((y0, y1))))
    return Rules(level, _MIN_RULE_LENGTH), Rules(upright, _MIN_RULE_LENGTH)
