"""Puts a page's columns of prose one after the other, and leaves a table's columns side by side."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby, pairwise

from appliance.media.input.documents.layout.phrases import Phrase, Row, Rules, rows_of

_MAX_DEPTH = 10
_MAX_EDGES = 10  # the commonest left edges, which are tried as gutters
_MIN_LINES = 3
_MIN_PROSE_WIDTH = 9  # in ems
_BLANK_BAND = 2.5  # ems between baselines


def regions(phrases: list[Phrase], level: Rules, depth: int = 0) -> Iterator[list[Row]]:
    """In reading order. `level` has the horizontal rules."""
    rows = rows_of(phrases)
    found = (
        max(_gutters(rows, level), key=lambda each: each[2] - each[1], default=None)
        if depth < _MAX_DEPTH
        else None
    )
    if not found:
        yield rows
        return
    x, start, end = found
    for part in (_flat(rows[:start]), *_sides(rows[start:end], x), _flat(rows[end:])):
        if part:
            yield from regions(part, level, depth + 1)


def _flat(rows: list[Row]) -> list[Phrase]:
    return [phrase for row in rows for phrase in row]


def _sides(rows: list[Row], x: float) -> tuple[list[Phrase], list[Phrase]]:
    phrases = _flat(rows)
    return [each for each in phrases if each.left < x], [each for each in phrases if each.left >= x]


def _gutters(rows: list[Row], level: Rules) -> Iterator[tuple[float, int, int]]:
    """Each as its x, and the range of rows that it parts."""
    phrases = _flat(rows)
    margin = min(phrase.left for phrase in phrases)
    starts = [each for each in phrases if each.left - margin > 4 * each.size]
    edges = Counter(round(each.left / each.size * 2) * each.size / 2 - 0.6 * each.size for each in starts)
    for x, count in edges.most_common(_MAX_EDGES):
        if count < 2:
            return
        is_free = [not any(each.left < x < each.right for each in row) for row in rows]
        for free, group in groupby(range(len(rows)), is_free.__getitem__):
            if free and len(run := [*group]) >= _MIN_LINES:
                start, end = _trimmed(rows, x, run[0], run[-1] + 1)
                if _are_columns(rows[start:end], x) and not _is_ruled(rows[start:end], x, level):
                    yield x, start, end


def _trimmed(rows: list[Row], x: float, start: int, end: int) -> tuple[int, int]:
    """Without the header, footer or table that stands apart, and only happens to leave the gutter free."""
    bands = [
        at
        for at in range(start + 1, end)
        if rows[at][0].y - rows[at - 1][0].y > _BLANK_BAND * min(rows[at][0].size, rows[at - 1][0].size)
    ]
    parts = [*pairwise([start, *bands, end])]
    prose = [part for part in parts if any(_flowing(rows[slice(*part)], x))]
    if not prose:
        return start, end
    first, last = prose[0][0], prose[-1][1]
    left, right = _sides(rows[first:last], x)
    if left and right and _switches(left, right) == 1:
        # Whatever is drawn with a column belongs to it, as a heading or a figure's labels do.
        while (index := [part[0] for part in parts].index(first)) and _is_in_turn(
            rows, x, parts[index - 1][0], last
        ):
            first = parts[index - 1][0]
        while last < end and _is_in_turn(rows, x, first, further := dict(parts)[last]):
            last = further
    return first, last


def _is_in_turn(rows: list[Row], x: float, start: int, end: int) -> bool:
    return _switches(*_sides(rows[start:end], x)) == 1


def _switches(left: list[Phrase], right: list[Phrase]) -> int:
    """How often the file goes from drawing one side to drawing the other."""
    drawn = sorted([(each.order, False) for each in left] + [(each.order, True) for each in right])
    return sum(before[1] != after[1] for before, after in pairwise(drawn))


def _flowing(rows: list[Row], x: float) -> tuple[bool, bool]:
    """Whether the lines beside the gutter, on its left and on its right, run on as prose does."""
    left = [near[-1] for row in rows if (near := [each for each in row if each.left < x])]
    right = [near[0] for row in rows if (near := [each for each in row if each.left >= x])]
    return _flows(left), _flows(right)


def _flows(lines: list[Phrase]) -> bool:
    long = [line for line in lines if line.right - line.left > _MIN_PROSE_WIDTH * line.size]
    if len(long) < 2 or len(lines) < _MIN_LINES or 2 * len(long) < len(lines):
        return False
    widest = sorted(line.right - line.left for line in long)[len(long) * 3 // 4]
    run_on = sum(
        before.right - before.left > 0.7 * widest and after.text[0].isalpha() and not after.text[0].isupper()
        for before, after in pairwise(lines)
    )
    return run_on >= max(0.25 * len(lines), 1)


def _are_columns(rows: list[Row], x: float) -> bool:
    left, right = _sides(rows, x)
    if min(len(left), len(right)) < 2:
        return False
    flowing = _flowing(rows, x)
    if all(flowing):
        return True
    # A form's labels may be drawn before its values, but each value is then level with its label.
    heights = [{round(each.y) for each in side} for side in (left, right)]
    level = sum(bool({y - 1, y, y + 1} & heights[1]) for y in heights[0]) / min(map(len, heights))
    if _switches(left, right) <= 2:
        return any(flowing) or level < 0.4
    return any(flowing) and level < 0.4


def _is_ruled(rows: list[Row], x: float, level: Rules) -> bool:
    """As the rows of a table are, whose cells may hold prose too."""
    top, bottom, size = rows[0][0].y, rows[-1][0].y, rows[0][0].size
    across = [
        rule.at
        for rule in level.between(top - 3 * size, bottom + 2 * size)
        if rule.start < x - 2 * size and rule.end > x + 2 * size
    ]
    return len({at // size for at in across}) >= 3 and any(top < at < bottom for at in across)
