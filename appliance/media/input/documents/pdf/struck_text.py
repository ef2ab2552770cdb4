"""What a line is drawn through on a PDF's page, such as an old price."""

import bisect
from contextlib import closing
from typing import Any

import pypdfium2.raw as raw

from appliance.media.input.documents.layout.page_text import Stroke
from appliance.media.input.documents.layout.phrases import Rule, Rules, Word
from appliance.media.input.documents.pdf.annotations import each_annotation

_MAX_LINES = 200  # on a page. Each takes a search of its text.
_LOW, _HIGH = 0.18, 0.45  # ems above the baseline
_MAX_SIZE = 40  # points


def struck_text(page: Any, words: list[Word], strokes: list[Stroke]) -> list[str]:
    level = [Rule(a[1], *sorted((a[0], b[0]))) for a, b in strokes if abs(a[1] - b[1]) < 1]
    upright = sorted((word for word in words if not word.angle), key=lambda word: word.y) if level else []
    lines = [*(rule for rule in Rules(level).all if _is_through(rule, upright)), *_marked(page)]
    if not lines:
        return []
    with closing(page.get_textpage()) as letters:
        texts = [
            letters.get_text_bounded(each.start + 1, -each.at - 2, each.end - 1, -each.at + 2).split()
            for each in lines[:_MAX_LINES]
        ]
    return [f"[Struck out] {' '.join(text)}" for text in texts if text]


def _is_through(rule: Rule, words: list[Word]) -> bool:
    """It begins and ends with the words that it crosses, as a table's rule or a graph's does not."""
    first, last = (bisect.bisect(words, rule.at + down, key=lambda w: w.y) for down in (0, _HIGH * _MAX_SIZE))
    met = [
        word
        for word in words[first:last]
        if _LOW < (word.y - rule.at) / word.size < _HIGH
        and word.x < rule.end
        and rule.start < word.x + word.width
    ]
    return any(w.x - 0.4 * w.size < rule.start for w in met) and any(
        rule.end < w.x + w.width + 0.4 * w.size for w in met
    )


def _marked(page: Any) -> list[Rule]:
    """With a viewer's pen."""
    lines, quad = [], raw.FS_QUADPOINTSF()
    for each in each_annotation(page):
        if raw.FPDFAnnot_GetSubtype(each) == raw.FPDF_ANNOT_STRIKEOUT:
            for index in range(raw.FPDFAnnot_CountAttachmentPoints(each)):
                raw.FPDFAnnot_GetAttachmentPoints(each, index, quad)
                lines.append(Rule(-(quad.y1 + quad.y3) / 2, *sorted((quad.x1, quad.x2))))
    return lines
