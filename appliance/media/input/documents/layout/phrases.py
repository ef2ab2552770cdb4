"""Joins words into phrases: the parts of a line between its wide gaps. Here y grows downwards."""

import bisect
import re
import statistics
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby

from appliance.media.input.documents.typography import lowered, raised

# In ems.
_TOUCHING, _WIDE_GAP, _SAME_LINE = 0.12, 0.75, 0.55
_KERNING = 0.2
_RAISED, _LOWERED = 0.2, 0.08
_MAX_SIZE_RATIO = 2.3  # between words of one phrase
_MAX_SCRIPT_LENGTH = 16
_NEIGHBOURS = 6  # of the phrases that were last begun at a height, those that a word may join

RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]")
_MARKER = re.compile(r"[•◦▪■●○‣➢➤►·$€£¥₹]|\(?(\d{1,2}|[a-z]|[ivx]+)[.)]")  # belongs to what follows it


@dataclass(slots=True)
class Word:
    text: str
    x: float  # where its baseline begins
    y: float
    width: float
    size: float
    angle: float = 0.0  # clockwise, in degrees
    order: int = 0  # in which the file draws it


@dataclass(frozen=True, order=True)
class Rule:
    """A straight line: at a y and from x to x, or at an x and from y to y."""

    at: float
    start: float
    end: float

    def reaches(self, place: float) -> bool:
        return self.start - 1 <= place <= self.end + 1


class Rules:
    """Those of one direction. Pieces that meet count as one."""

    def __init__(self, pieces: list[Rule], shortest: float = 0) -> None:
        self.all: list[Rule] = []
        for piece in sorted(Rule(round(each.at), each.start, each.end) for each in pieces):
            if self.all and (last := self.all[-1]).at == piece.at and piece.start <= last.end + 2:
                self.all[-1] = Rule(last.at, last.start, max(last.end, piece.end))
            else:
                self.all.append(piece)
        self.all = [rule for rule in self.all if rule.end - rule.start >= shortest]
        self._places = [rule.at for rule in self.all]

    def between(self, low: float, high: float) -> list[Rule]:
        return self.all[bisect.bisect_left(self._places, low) : bisect.bisect_right(self._places, high)]

    def divide(self, low: float, high: float, place: float) -> bool:
        return any(rule.reaches(place) for rule in self.between(low, high))


@dataclass(slots=True)
class Phrase:
    text: str
    left: float
    right: float
    y: float
    size: float
    order: int

    @property
    def middle(self) -> float:
        """Of its height."""
        return self.y - 0.3 * self.size


Row = list[Phrase]


def is_right_to_left(text: str) -> bool:
    return 2 * len(RIGHT_TO_LEFT.findall(text)) > sum(map(str.isalpha, text))


def phrases_of(words: list[Word], upright: Rules, mirrored: bool) -> list[Phrase]:
    """The words are level. A page that reads from the right comes `mirrored`."""
    step = max(statistics.median(word.size for word in words), 1)
    runs: list[list[Word]] = []
    by_height: dict[int, list[list[Word]]] = defaultdict(list)
    for word in sorted(words, key=lambda word: word.x):
        level = round(word.y / step)
        near = [run for at in (level - 1, level, level + 1) for run in by_height[at][-_NEIGHBOURS:]]
        if fitting := [run for run in near if _goes_on(run, word, upright)]:
            run = min(fitting, key=lambda run: abs(run[0].y - word.y))
            # Some programs make text bold by drawing it twice.
            if word.text != run[-1].text or word.x - run[-1].x > 0.4 * word.width:
                run.append(word)
        else:
            runs.append([word])
            by_height[level].append(runs[-1])
    return [_phrase(run, mirrored) for run in runs]


def _goes_on(run: list[Word], word: Word, upright: Rules) -> bool:
    last = run[-1]
    host = last if last.size >= 0.9 * run[0].size else run[0]
    size = max(host.size, word.size)
    if abs(host.y - word.y) > _SAME_LINE * size or size > _MAX_SIZE_RATIO * min(host.size, word.size):
        return False
    gap = word.x - last.x - last.width
    overlap = _KERNING if min(len(word.text), len(last.text)) > 2 else 1
    if gap < -overlap * size and word.text != last.text:  # it is written over the other
        return False
    return gap < _WIDE_GAP * size and not (
        gap > _TOUCHING * size and upright.divide(word.x - gap - 0.5, word.x + 0.5, word.y - 0.3 * size)
    )


def _phrase(run: list[Word], mirrored: bool) -> Phrase:
    largest = max(word.size for word in run)
    host = max((word for word in run if word.size > 0.9 * largest), key=lambda word: len(word.text))
    pieces: list[tuple[str, int]] = []  # each with whether it is raised (1) or lowered (-1)
    end, neighbour = run[0].x, host
    for word in run:
        is_apart = word.x - end > _TOUCHING * host.size
        level = _level(word, neighbour, is_apart) if len(run) > 1 else 0
        if not level and word.size > 0.9 * largest:
            neighbour = word  # a scan's lines slope
        if is_apart:
            pieces.append((" ", level if level == pieces[-1][1] else 0))
        pieces.append((word.text, level))
        end = max(end, word.x + word.width)
    if mirrored or any(RIGHT_TO_LEFT.search(word.text) for word in run):
        text = _in_spoken_order([text for text, _ in pieces], mirrored)
    else:
        text = "".join(
            (str, raised, lowered)[level]("".join(text for text, _ in group))
            for level, group in groupby(pieces, lambda piece: piece[1])
        )
    return Phrase(text, run[0].x, end, host.y, host.size, min(word.order for word in run))


def _level(word: Word, host: Word, is_apart: bool) -> int:
    is_small, rise = word.size < 0.9 * host.size, (host.y - word.y) / host.size
    if len(word.text) > _MAX_SCRIPT_LENGTH or (is_apart and not is_small):
        return 0
    return 1 if rise > _RAISED else -1 if -rise > (_LOWERED if is_small else _RAISED) else 0


def _in_spoken_order(pieces: list[str], mirrored: bool) -> str:
    """Turns round each stretch of words that runs against the page."""
    is_with = RIGHT_TO_LEFT.search if mirrored else re.compile(r"[A-Za-z]").search
    is_against = re.compile(r"[A-Za-z]").search if mirrored else RIGHT_TO_LEFT.search
    result: list[str] = []
    for _, group in groupby(pieces, lambda piece: bool(is_with(piece))):
        stretch = [*group]
        if against := [at for at, piece in enumerate(stretch) if is_against(piece) and not is_with(piece)]:
            stretch[against[0] : against[-1] + 1] = stretch[against[0] : against[-1] + 1][::-1]
        result += stretch
    return "".join(result)


def rows_of(phrases: list[Phrase]) -> list[Row]:
    """From the top, each from the left."""
    rows: list[Row] = []
    for phrase in sorted(phrases, key=lambda phrase: phrase.y):
        if rows and phrase.y - rows[-1][0].y < 0.5 * min(phrase.size, rows[-1][0].size):
            rows[-1].append(phrase)
        else:
            rows.append([phrase])
    return [sorted(row, key=lambda phrase: phrase.left) for row in rows]


def with_markers_joined(row: Row, upright: Rules) -> Row:
    """A bullet, an item's number or a currency's sign is no column of its own."""
    joined: Row = []
    for phrase in row:
        last = joined[-1] if joined else None
        if (
            last
            and _MARKER.fullmatch(last.text)
            and (phrase.left - last.right < 3 * phrase.size or last.text in "$€£¥₹")
            and (len(joined) == 1 or last.text in "$€£¥₹")
            and not upright.divide(last.right, phrase.left, phrase.middle)
        ):
            text = f"{last.text} {phrase.text}"
            joined[-1] = Phrase(text, last.left, phrase.right, phrase.y, phrase.size, last.order)
        else:
            joined.append(phrase)
    return joined
