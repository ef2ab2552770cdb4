"""Writes a cell's colour into it where that may be all that it says, as in a rota."""

import bisect
import colorsys
import re
from collections import defaultdict

from appliance.media.input.documents.tables import Cells

_HUES = {15: "red", 42: "orange", 70: "yellow", 165: "green", 255: "blue", 310: "purple", 345: "pink"}
_MIN_STRIPES = 3


def _name(colour: str) -> str:
    """Empty for white, and for what is not like FF0000."""
    if not re.fullmatch("[0-9A-Fa-f]{6}", colour):
        return ""
    parts = [part / 255 for part in bytes.fromhex(colour)]
    hue, lightness, _ = colorsys.rgb_to_hls(*parts)
    shade = "light " if lightness > 0.72 else "dark " if lightness < 0.28 else ""
    if max(parts) - min(parts) < 0.06:
        return "" if lightness > 0.93 else "black" if lightness < 0.1 else f"{shade}grey"
    return shade + [*_HUES.values(), "red"][bisect.bisect([*_HUES], hue * 360)]


def colour_notes(cells: Cells, fills: Cells) -> Cells:
    """Not for headings, stripes and columns of one colour, which are only decoration."""
    rows = sorted(y for y, row in cells.items() if any(row.values())) if fills else []
    if not rows:
        return {}
    used = {x for row in cells.values() for x, text in row.items() if text}
    top = next((y for y in rows if sum(map(bool, cells[y].values())) > 1), rows[0])
    body, right = {y for y in rows if y > top}, max(used)
    places: dict[tuple[int, str], list[int]] = defaultdict(list)
    for y in sorted(body.intersection(fills)):
        for x, colour in fills[y].items():
            if x <= right + 1:
                places[x, colour].append(y)
    names: dict[str, str] = {}
    for colour in dict.fromkeys(colour for _, colour in places):
        name = _name(colour)
        names[colour] = f"{name} #{colour}" if name and name in names.values() else name
    stripes = [[*range(start, rows[-1] + 1, 2)] for start in (top + 1, top + 2)]
    notes: Cells = defaultdict(dict)
    for (x, colour), own in places.items():
        is_pattern = len(own) == len(body) or (len(own) >= _MIN_STRIPES and own in stripes)
        if names[colour] and not (is_pattern and (x not in used or any(cells[y].get(x) for y in own))):
            for y in own:
                notes[y][x] = f"[{names[colour]} cell]"
    for y, row in notes.items():
        if len(used) > 1 and row.keys() >= used and len({*row.values()}) == 1:
            notes[y] = {min(used): row[min(used)].replace(" cell]", " row]")}
    return notes
