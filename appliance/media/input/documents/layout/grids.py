"""Writes rows as lines, and as a Markdown table where their phrases line up. It needs no rules."""

import bisect
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise

from appliance.media.input.documents import tables
from appliance.media.input.documents.layout.phrases import Phrase, Row, Rules

MAX_COLUMNS = 64
_NEAR, _FAR = 1.7, 3.2  # ems between baselines
_MAX_LONE_ROWS = 4  # in a row, within a table that has no rules
_MAX_MARGIN_LINES = 4  # of a page's header or footer
_FIGURES = re.compile(r"[^A-Za-z\d]*+\d[^A-Za-z]*+")
_YEAR = re.compile(r"(19|20)\d\d(?![\d.,])")

_Line = tuple[float, list[str]]  # its height, and its cells


@dataclass
class _Column:
    left: float
    right: float
    rows: set[int] = field(default_factory=set)


class Headings:
    """Those of the table at a page's foot, for the part of it that is on the next page."""

    def __init__(self) -> None:
        self._above: list[tuple[_Column, str]] = []
        self._last: list[tuple[_Column, str]] = []

    def turn_page(self) -> None:
        self._above, self._last = self._last, []

    def completed(
        self, table: list[list[str]], columns: list[_Column], before: int, after: int
    ) -> list[list[str]]:
        """`before` and `after` count the lines around it."""
        headed, has_amounts = [*zip(columns, table[0], strict=True)], any(map(_is_amount, table[0]))
        met = [
            [at for at, (old, _) in enumerate(self._above) if old.left < new.right and new.left < old.right]
            for new in columns
        ]
        places = [each[0] for each in met if len(each) == 1]
        if (
            has_amounts
            and before <= _MAX_MARGIN_LINES
            and len({*places}) == len(columns) >= len(self._above) / 2
        ):
            headed, self._above, has_amounts = self._above, [], False
            rows = (dict(zip(places, cells, strict=True)) for cells in table)
            table = [
                [text for _, text in headed],
                *([row.get(at, "") for at in range(len(headed))] for row in rows),
            ]
        if after <= _MAX_MARGIN_LINES and len(table) > 2:
            self._last = [] if has_amounts or len(headed) < 3 else headed  # two columns may be a form
        return table


def written(rows: list[Row], level: Rules, upright: Rules, headings: Headings) -> Iterator[str]:
    start = 0
    while start < len(rows):
        end = _table_end(rows, start, upright)
        columns = _columns(rows[start:end], upright) if end - start > 1 else []
        table = _table(rows[start:end], columns, level, upright)
        if start and (table or _gap(rows[start - 1], rows[start]) > _NEAR):
            yield ""
        if table:
            yield from (tables.table(headings.completed(table, columns, start, len(rows) - end)), "")
        else:
            yield from (" ".join(phrase.text for phrase in row) for row in rows[start:end])
        start = end


def _is_amount(text: str) -> bool:
    return bool(_FIGURES.fullmatch(text) and not _YEAR.match(text))


def _gap(above: Row, below: Row) -> float:
    return (below[0].y - above[0].y) / max(above[0].size, below[0].size)


def _inner_rules(rows: list[Row], y: float, upright: Rules) -> set[float]:
    """The upright rules at this height that stand between these rows' phrases."""
    left, right = min(row[0].right for row in rows), max(row[-1].left for row in rows)
    return {rule.at for rule in upright.between(left, right) if rule.reaches(y)}


def _table_end(rows: list[Row], start: int, upright: Rules) -> int:
    """One past the last row of the table that may begin here."""
    if len(rows[start]) == 1 and not _is_in_grid(rows, start, upright):
        return start + 1
    end, model = start + 1, rows[start]
    for at in range(start + 1, len(rows)):
        row, above = rows[at], rows[at - 1]
        pair = [model, row]
        if _inner_rules(pair, (row[0].middle + above[0].middle) / 2, upright) & _inner_rules(
            pair, row[0].middle, upright
        ) or (len(model) == 1 and _is_in_grid(rows, at, upright)):
            end = at + 1
        elif _gap(above, row) > _FAR or at - end >= _MAX_LONE_ROWS:
            break
        elif len(row) == 1 and _is_within_grid(model, rows[at : at + 3], upright):
            continue  # a heading across all of its columns
        elif _inner_rules(pair, above[0].middle, upright) and _gap(above, row) > _NEAR and len(row) == 1:
            break  # the grid has ended
        elif len(row) > 1:
            if _gap(above, row) > _NEAR and _inner_rules([row], row[0].middle, upright) - _inner_rules(
                [model], model[0].middle, upright
            ):
                break  # one begins
            end = at + 1
        elif sum(row[0].left < each.right and each.left < row[0].right for each in model) > 1:
            break
        elif at == end and row[0].left > model[0].right:  # a cell's second line, or a lone total
            end = at + 1
        if len(row) >= len(model):
            model = row
    return end


def _is_in_grid(rows: list[Row], at: int, upright: Rules) -> bool:
    """Whether a rule between the cells of a row just below passes this one too."""
    return any(
        _inner_rules([row], row[0].middle, upright) & _inner_rules([row], rows[at][0].middle, upright)
        for row in rows[at + 1 : at + 3]
        if len(row) > 1
    )


def _is_within_grid(model: Row, rows: list[Row], upright: Rules) -> bool:
    """Whether the rules between the model's cells go on in one of these rows."""
    own = _inner_rules([model], model[0].middle, upright)
    return bool(own) and any(own == _inner_rules([model], row[0].middle, upright) for row in rows)


def _overlapped(columns: list[_Column], phrase: Phrase) -> list[int]:
    return [at for at, each in enumerate(columns) if each.left < phrase.right and phrase.left < each.right]


def _columns(rows: list[Row], upright: Rules) -> list[_Column]:
    """The narrowest phrases come first, so that a heading over several columns does not fuse them."""
    columns: list[_Column] = []
    placed = [(number, phrase) for number, row in enumerate(rows) for phrase in row]
    for number, phrase in sorted(placed, key=lambda pair: pair[1].right - pair[1].left):
        if len(columns) > MAX_COLUMNS:
            return []
        met = _overlapped(columns, phrase)
        if not met:
            column = _Column(phrase.left, phrase.right, {number})
            bisect.insort(columns, column, key=lambda each: each.left)
            continue
        if len(met) == 1:  # nearly all, which must not each copy their column's rows
            column = columns[met[0]]
            column.left, column.right = min(column.left, phrase.left), max(column.right, phrase.right)
            column.rows.add(number)
            continue
        spanned = columns[met[0] : met[-1] + 1]
        filled = set[int]().union(*(each.rows for each in spanned))
        # Columns that never share a row are one, whose cells differ in indent.
        if len(filled) == sum(len(each.rows) for each in spanned) and not any(
            _is_ruled(before, after, rows, upright) for before, after in pairwise(spanned)
        ):
            left, right = min(spanned[0].left, phrase.left), max(spanned[-1].right, phrase.right)
            columns[met[0] : met[-1] + 1] = [_Column(left, right, filled | {number})]
    return _with_headings_joined(columns, rows, upright)


def _is_ruled(before: _Column, after: _Column, rows: list[Row], upright: Rules) -> bool:
    between = upright.between(before.right - 1, after.left + 1)
    return any(rule.reaches(row[0].middle) for rule in between for row in rows)


def _with_headings_joined(columns: list[_Column], rows: list[Row], upright: Rules) -> list[_Column]:
    """A heading at the left of its cell may miss the figures at its right altogether."""
    is_grid = 2 * sum(_is_ruled(*pair, rows, upright) for pair in pairwise(columns)) >= max(
        len(columns) - 2, 1
    )
    # A table that goes on from the page before begins with amounts.
    has_headings = not any(_is_amount(phrase.text) for phrase in rows[0][1:])
    joined = columns[:1]
    for column in columns[1:]:
        last = joined[-1]
        is_heading = has_headings and (last.rows == {0} or (column.rows == {0} and len(joined) > 1))
        if (is_grid or is_heading) and not (
            last.rows & column.rows or _is_ruled(last, column, rows, upright)
        ):
            joined[-1] = _Column(last.left, column.right, last.rows | column.rows)
        else:
            joined.append(column)
    return joined


def _table(rows: list[Row], columns: list[_Column], level: Rules, upright: Rules) -> list[list[str]] | None:
    if len(columns) < 2 or sum(len(row) > 1 for row in rows) < 1 + (len(rows[0]) < 3):
        return None
    lines, misfits = [], 0
    for number, row in enumerate(rows):
        cells = [""] * len(columns)
        for phrase in row:
            met = _overlapped(columns, phrase) or [0]
            misfits += bool(cells[met[0]]) or (len(met) > 1 and number > 1)
            is_heading = number == 0 and len(met) > 1 and _heads(phrase, rows[1], len(met))
            is_alone = is_heading and sum(bool({*met} & {*_overlapped(columns, each)}) for each in row) == 1
            for at in met if is_alone else met[:1]:
                cells[at] = f"{cells[at]} {phrase.text}".strip()
        lines.append(cells)
    shared = sum(len(column.rows) > 1 for column in columns)
    is_grid = any(_is_ruled(*pair, rows, upright) for pair in pairwise(columns))
    if not is_grid and (4 * misfits > sum(map(len, rows)) or 2 * shared < len(columns)):
        return None  # such as justified prose, whose gaps are wide but fall anywhere
    table = _in_bands(lines, rows, columns, level, is_grid)
    if is_grid:
        _spread_across(table, columns, upright)
    return [cells for _, cells in table]


def _spread_across(table: list[_Line], columns: list[_Column], upright: Rules) -> None:
    """A cell is in each column that it spans, which shows by a rule that most rows have and it lacks."""
    gaps = [upright.between(*pair) for pair in pairwise((each.left + each.right) / 2 for each in columns)]
    cuts = [[any(rule.reaches(y) for rule in gap) for gap in gaps] for y, _ in table]
    is_ruled = [2 * sum(gap) > len(table) for gap in zip(*cuts, strict=True)]  # and not just in its head
    for (_, cells), own in zip(table, cuts, strict=True):
        edges = [at + 1 for at, is_cut in enumerate(own) if is_cut or not is_ruled[at]]
        for start, end in pairwise([0, *edges, len(cells)]) if any(own) else ():
            if len(texts := [*filter(None, cells[start:end])]) == 1 and not _is_amount(texts[0]):
                cells[start:end] = [texts[0], *[tables.merged(texts[0], is_below=False)] * (end - start - 1)]


def _heads(phrase: Phrase, below: Row, count: int) -> bool:
    """Whether it stands over the headings of so many columns."""
    under = [each.text for each in below if each.left < phrase.right and phrase.left < each.right]
    return len(under) == count and len(phrase.text) < 40 and not any(map(_FIGURES.fullmatch, under))


def _in_bands(
    lines: list[list[str]], rows: list[Row], columns: list[_Column], level: Rules, is_grid: bool
) -> list[_Line]:
    """Lines between two rules are one row, unless each is a record. A cell of several rows is in each."""
    rules = level.between(rows[0][0].middle, rows[-1][0].middle)
    # For each column, the heights at which it is cut. An underline is too short to count.
    cuts = [
        sorted({rule.at for rule in rules if rule.start < each.left - 0.5 and rule.end > each.right + 0.5})
        for each in columns
    ]
    edges = sorted(
        at
        for at, count in Counter(at for each in cuts for at in each).items()
        if is_grid or 2 * count > len(columns)
    )
    numbered = [(row[0].middle, cells) for row, cells in zip(rows, lines, strict=True)]
    if len(edges) < 2 - is_grid:
        return numbered
    table: list[_Line] = []
    for band in _cut(numbered, edges):
        stacks = [
            [cell for cell in stack if cell] for stack in zip(*(cells for _, cells in band), strict=True)
        ]
        is_one = is_grid and len(stacks[0]) == 1  # whose label may stand at its middle or its foot
        if _are_records(
            stacks, [] if is_one else [cells for _, cells in band], is_heading=is_grid and not table
        ):
            table += band
        else:
            table.append((band[0][0], [" ".join(stack) for stack in stacks]))
    for at, own in enumerate(cuts if is_grid else ()):
        for spanned in _cut(table, own):
            texts = [cells[at] for _, cells in spanned if cells[at]]
            if len(texts) == 1 and len({bisect.bisect(edges, y) for y, _ in spanned}) == len(spanned):
                for row, (_, cells) in enumerate(spanned):
                    cells[at] = tables.merged(texts[0], is_below=True) if row else texts[0]
    return table


def _cut(lines: list[_Line], heights: list[float]) -> list[list[_Line]]:
    return [[*group] for _, group in groupby(lines, lambda line: bisect.bisect(heights, line[0]))]


def _are_records(stacks: list[list[str]], lines: list[list[str]], is_heading: bool) -> bool:
    if any(len(stack) > 1 and all(map(_FIGURES.fullmatch, stack)) for stack in stacks):
        return True
    full = [cells for cells in lines[1:] if cells[0] and not cells[0][0].islower() and any(cells[1:])]
    return len(full) >= (3 if is_heading else 1)
