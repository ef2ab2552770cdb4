"""Writes what anydoc parses as Markdown. Its own writer leaves the covered cells of a merge empty."""

import itertools
from collections.abc import Iterable

import anydoc

from appliance.media.input.documents import tables
from appliance.media.input.documents.numbering import item_number
from appliance.media.input.documents.typography import check_box

NEW_LINE = "\ufdd0"  # no character of any text, and no space, which anydoc would fold
_KINDS = {"lower_alpha": "a", "upper_alpha": "A", "lower_roman": "i", "upper_roman": "I"}


def kept_whole(markdown: str) -> str:
    """To be put in a document as the text of one run, and come out as a block."""
    return f"\n{markdown}\n".replace("\n", NEW_LINE)


def as_markdown(document: anydoc.Document, stand_ins: dict[int, str] | None = None) -> str:
    """`stand_ins` are characters that were put in the document for longer texts."""
    writer = _Writer(document, {ord(NEW_LINE): "\n"} | (stand_ins or {}))
    notes = (
        f"[^{writer.notes[note.id]}]: {text}"
        for note in document.notes
        if (text := writer.blocks(note.blocks))
    )
    return "\n\n".join([writer.blocks(document.blocks), *notes]).strip()


def _marks(inline: anydoc.Inline) -> tuple[str, ...]:
    if not (style := inline.style):
        return ()
    marks = {"~~": style.strike, "**": style.bold, "*": style.italic, "`": style.code}
    return tuple(mark for mark, is_on in marks.items() if is_on)


class _Writer:
    def __init__(self, document: anydoc.Document, stand_ins: dict[int, str]) -> None:
        self.notes = {note.id: number for number, note in enumerate(document.notes, 1)}
        self._stand_ins = stand_ins

    def blocks(self, blocks: Iterable[anydoc.Block], gap: str = "\n\n") -> str:
        return gap.join(filter(None, map(self._block, blocks)))

    def _block(self, block: anydoc.Block) -> str:
        match block.kind:
            case "heading":
                text = self._inlines(block.content).strip()
                return text and f"{'#' * min(block.level or 1, 6)} {text}"
            case "list" if block.list:
                return self._list(block.list)
            case "table" if block.table:
                return self._table(block.table)
            case "block_quote":
                return "\n".join(f"> {line}".strip() for line in self.blocks(block.blocks or []).splitlines())
            case "code_block":
                return f"```{block.lang or ''}\n{(block.text or '').translate(self._stand_ins).rstrip()}\n```"
            case "math":
                return f"$${block.text}$$"
            case "rule":
                return "---"
        return self._inlines(block.content).strip()

    def _list(self, items: anydoc.List) -> str:
        lines = []
        for number, item in enumerate(items.items, items.start):
            label = item.marker_label or f"{item_number(number, _KINDS.get(items.marker, '1'))}."
            marker = "-" if items.marker == "bullet" else label
            lines.append(f"{marker} {self.blocks(item.blocks, chr(10))}".replace("\n", "\n   ").strip())
        return "\n".join(lines)

    def _table(self, table: anydoc.Table) -> str:
        grid = table.grid
        if len(grid) == len(grid[0]) == 1 and table.kind == "layout" and (only := grid[0][0].cell):
            return self.blocks(only.blocks)
        cells: tables.Cells = {}
        for y, slots in enumerate(grid):
            row = cells[y] = {}
            for x, slot in enumerate(slots):
                if cell := slot.cell:
                    row[x] = self.blocks(cell.blocks, "\n")
                else:
                    top, left = slot.origin_row or 0, slot.origin_col or 0
                    row[x] = tables.merged(cells[top].get(left, ""), is_below=top < y)
        return tables.sparse_table(cells)

    def _inlines(self, inlines: list[anydoc.Inline] | None) -> str:
        text = ""
        for marks, run in itertools.groupby(inlines or [], _marks):
            words = "".join(map(self._inline, run))
            if marks and (core := words.strip()):
                words = words.replace(core, "".join([*marks, core, *reversed(marks)]))
            text += words
        return text

    def _inline(self, inline: anydoc.Inline) -> str:
        match inline.kind:
            case "text":
                return (inline.text or "").translate(self._stand_ins)
            case "link" if target := inline.target:
                label = self._inlines(inline.content)
                is_plain = target.kind == "anchor" or label == target.value
                return label if is_plain else f"[{label}]({target.value})"
            case "image":
                return f"![{inline.alt}]()" if inline.alt else ""
            case "note_ref" if inline.note_id in self.notes:
                return f"[^{self.notes[inline.note_id]}]"
            case "line_break":
                return "\n"
            case "math":
                return f"${inline.text}$"
            case "checkbox":
                return check_box(bool(inline.checked))
        return ""
