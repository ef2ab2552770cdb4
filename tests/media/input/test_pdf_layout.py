"""A PDF's text, read as it is laid out."""

import io
import textwrap
from itertools import zip_longest

import pypdf
import pytest
from pypdf.generic import DecodedStreamObject, NameObject
from reportlab.platypus import Table

from appliance.media.input.contents import listed
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.layout.page_text import page_text
from appliance.media.input.documents.layout.phrases import Word
from tests.support.inputs.documents import pdf, text_of, typed

STORIES = [
    f"The {place} opens early in the spring and stays busy until the evenings draw in, when the people who "
    f"keep the {place} put away their tools, count what they have earned and make their plans for next year."
    for place in ("bakery", "boatyard", "nursery")
]
LEDGER = [
    ["Item", "Out", "In", "Left"],
    ["Start", "", "", "80.00"],
    ["Nails", "6.50", "", "73.50"],
    ["Sale", "", "20.00", "93.50"],
]
GRID = ("GRID", (0, 0), (-1, -1), 0.5, "black")


def read(*drawings):
    data = pdf(lambda canvas: [draw(canvas) for draw in drawings])
    return text_of(read_document(data)).removeprefix("[Page 1]\n")


def flat(text):
    return " ".join(text.split())


def cells(text):
    lines = (line for line in text.splitlines() if line.startswith("|") and "---" not in line)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def table(rows, *style, y=500, width=110):
    def draw(canvas):
        (drawn := Table(rows, width, style=style)).wrapOn(canvas, 600, 800)
        drawn.drawOn(canvas, 40, y)

    return draw


def columns(stories, across=True):
    def draw(canvas):
        canvas.setFont("Helvetica", 10)
        rows = zip_longest(*(textwrap.wrap(story, 100 // len(stories)) for story in stories), fillvalue="")
        lines = [(x, y, line) for y, row in enumerate(rows) for x, line in enumerate(row)]
        for x, y, line in lines if across else sorted(lines):
            canvas.drawString(40 + x * 540 / len(stories), 720 - 12 * y, line)

    return draw


def runs(*pieces):
    """Each is a text, its size and its rise, and perhaps its font."""

    def draw(canvas):
        line = canvas.beginText(40, 700)
        for text, size, rise, *font in pieces:
            line.setFont(*font or ["Helvetica"], size)
            line.setRise(rise)
            line.textOut(text)
        canvas.drawText(line)

    return draw


@pytest.mark.parametrize("across", [True, False])
@pytest.mark.parametrize("count", [2, 3])
def test_columns_are_read_one_after_the_other(count, across):
    assert flat(read(columns(STORIES[:count], across))) == " ".join(STORIES[:count])


def test_a_header_and_a_table_stay_whole_beside_columns():
    def header(canvas):
        canvas.drawString(40, 770, "Village news")
        canvas.drawString(500, 770, "No. 4")

    text = read(columns(STORIES[:2]), header, table(LEDGER, width=132))
    assert flat(text).startswith(f"Village news No. 4 {STORIES[0]} {STORIES[1]} | Item")
    assert cells(text) == LEDGER


@pytest.mark.parametrize(
    "style",
    [
        [GRID],
        [],
        [("ALIGN", (1, 1), (-1, -1), "RIGHT")],
        [GRID, ("ALIGN", (1, 1), (-1, -1), "RIGHT")],
        [("ALIGN", (0, 0), (-1, -1), "CENTER")],
    ],
)
def test_values_beside_empty_cells_stay_under_their_headings(style):
    assert cells(read(table(LEDGER, *style))) == LEDGER


def test_a_timetable_without_rules():
    rows = [
        ["Stop", "Mon", "Tue", "Wed"],
        ["Quay", "8:10", "", "8:40"],
        ["Mill", "", "9:05", ""],
        ["Park", "", "", "9:55"],
    ]
    assert cells(read(table(rows))) == rows


def test_cells_of_several_lines_or_rows():
    rows = [["Day", "Room", "Use"], ["Monday", "Hall", "Choir, and\nthen supper"], ["Friday", "", "Chess"]]
    assert cells(
        read(table(rows, GRID, ("SPAN", (1, 1), (1, 2)), ("VALIGN", (0, 0), (-1, -1), "MIDDLE")))
    ) == [
        rows[0],
        ["Monday", "Hall", "Choir, and then supper"],
        ["Friday", "Hall (merged)", "Chess"],
    ]


def test_prose_in_a_ruled_table_stays_in_its_rows():
    rows = [["Before", "After"], *([textwrap.fill(STORIES[at + n], 42) for n in (0, 1)] for at in (0, 1))]
    assert cells(read(table(rows, GRID, width=250))) == [[*map(flat, row)] for row in rows]


def test_a_list_is_no_table():
    def draw(canvas):
        for row, item in enumerate(["Flour", "Salt", "Water"]):
            canvas.drawString(40, 700 - 14 * row, f"{row + 1}.")
            canvas.drawString(70, 700 - 14 * row, item)

    assert read(draw) == "1. Flour\n2. Salt\n3. Water"


@pytest.mark.parametrize(
    ("pieces", "text"),
    [
        ([("Good for 10", 11, 0), ("6", 7, 4), (" turns", 11, 0)], "Good for 10⁶ turns"),
        ([("10", 11, 0), ("-3", 7, 4), (" g of H", 11, 0), ("2", 7, -2), ("O", 11, 0)], "10⁻³ g of H₂O"),
        ([("2", 11, 0), ("n+1", 7, 4), (" on the 1", 11, 0), ("st", 7, 4)], "2^(n+1) on the 1st"),
        ([("S", 11, 0), ("MALL", 8, 0), (" 5", 11, 0), ("2", 11, 4)], "SMALL 5²"),
        (
            [("Take 50 ", 11, 0), ("µ", 11, 0, "Symbol"), ("g", 11, 0), (" ≥", 11, 0, "Symbol")],
            "Take 50 µg ≥",
        ),
    ],
)
def test_raised_and_lowered_text_and_symbols(pieces, text):
    assert read(runs(*pieces)).replace("\N{GREEK SMALL LETTER MU}", "µ") == text


def mapped(text, font, codes):
    """A PDF whose font has this name, and says that these letters stand for these code points."""
    writer = pypdf.PdfWriter(clone_from=io.BytesIO(pdf(typed(text))))
    pairs = " ".join(f"<{ord(letter):02X}> <{code:04X}>" for letter, code in codes.items())
    (stream := DecodedStreamObject()).set_data(
        f"begincmap {len(codes)} beginbfchar {pairs} endbfchar endcmap".encode()
    )
    entry = writer.pages[0]["/Resources"]["/Font"]["/F1"]
    entry[NameObject("/BaseFont")], entry[NameObject("/ToUnicode")] = (
        NameObject(font),
        writer._add_object(stream),
    )
    writer.write(buffer := io.BytesIO())
    return read_document(buffer.getvalue())


def test_symbol_fonts_as_word_writes_them():
    assert text_of(mapped("ab", "/ABCDEF+SymbolMT", {"a": 0xF06D, "b": 0xF0B1})).endswith("\n\u03bc±")
    assert text_of(mapped("ab", "/Wingdings-Regular", {"a": 0xF0FE, "b": 0xF0A8})).endswith("\n☑☐")


def test_letters_that_a_font_does_not_name_are_owned_up_to():
    one = mapped("The dose is 5 xg a day", "/Own", {"x": 0xE001})
    assert "5 \ufffdg" in text_of(one) and one.warnings[0].endswith("on page 1.")
    assert listed(mapped("abc", "/Own", {"a": 0xE001, "b": 0xE002}).pictures) == "scanned page 1"


@pytest.mark.parametrize("drawn", [0, 90, 180, 270])
@pytest.mark.parametrize("turned", [0, 90, 180, 270])
def test_a_turned_page_reads_the_same(turned, drawn):
    def draw(canvas):
        canvas.translate(300, 400)
        canvas.rotate(drawn)
        canvas.translate(-280, -560)
        x = 40
        for word in ("Shut", "the", "gate", "first"):
            canvas.drawString(x, 640, word)
            x += canvas.stringWidth(f"{word} ")
        table(LEDGER, GRID)(canvas)

    writer = pypdf.PdfWriter(clone_from=io.BytesIO(pdf(draw)))
    writer.pages[0].rotate(turned)
    writer.write(buffer := io.BytesIO())
    text = text_of(read_document(buffer.getvalue()))
    assert ("Shut the gate first" in text, cells(text)) == (True, LEDGER)


def test_a_watermark_does_not_break_into_the_text():
    def watermark(canvas):
        canvas.translate(100, 650)
        canvas.rotate(35)
        canvas.drawString(0, 0, "DRAFT COPY")

    assert flat(read(columns(STORIES[:2]), watermark)) == f"{STORIES[0]} {STORIES[1]} DRAFT COPY"


def test_a_drawn_tick_is_read():
    def boxes(canvas):
        for x, label in (40, "Yes"), (140, "No"):
            canvas.rect(x, 699, 10, 10)
            canvas.drawString(x + 14, 700, label)
        canvas.line(140, 699, 150, 709)

    assert read(boxes) == "Yes [x] No"


def test_hebrew_is_read_from_the_right():
    hello, good = "\u05e9\u05dc\u05d5\u05dd", "\u05d8\u05d5\u05d1"
    words = [Word(text, 40 * at, 100, 36, 12) for at, text in enumerate([good, "New", "PDF", hello])]
    assert page_text(words) == f"{hello} New PDF {good}"


def test_a_cell_over_two_columns_is_in_both():
    rows = [["Day", "9", "10", "11"], ["Mon", "Maths", "", "Art"], ["Tue", "", "Games", ""]]
    text = read(table(rows, GRID, ("SPAN", (1, 1), (2, 1)), ("ALIGN", (0, 0), (-1, -1), "CENTER")))
    assert cells(text)[1:] == [["Mon", "Maths", "Maths (merged)", "Art"], rows[2]]


def test_rules_in_the_head_alone_merge_nothing():
    rows = [["Day", "Who", "What", "Sum"], *[["", "Ann", "Rail fare", "5"]] * 3]
    style = ("GRID", (0, 0), (-1, 0), 0.5, "black"), ("BOX", (3, 0), (3, -1), 0.5, "black")
    assert cells(read(table(rows, *style))) == rows


def test_a_label_at_the_foot_of_a_tall_row():
    rows = [["Item", "Note", "Sum"], ["Gate", "needs two\nnew hinges", "5"], ["Shed", "sound", "6"]]
    assert cells(read(table(rows, GRID)))[1] == ["Gate", "needs two new hinges", "5"]


def test_the_rest_of_a_table_has_no_headings():
    rows = [["May", "5.00", ""], ["June", "", "7.00"], ["July", "", "8.00"]]
    assert cells(read(table(rows))) == rows


def test_text_that_is_struck_out_is_named_but_not_what_is_underlined():
    text = read(
        typed("Price 50 now 40"), lambda canvas: canvas.lines([(70, 764, 84, 764), (112, 758, 126, 758)])
    )
    assert text == "Price 50 now 40\n[Struck out] 50"


def test_text_that_a_viewer_struck_out_is_named():
    writer = pypdf.PdfWriter(io.BytesIO(pdf(typed("Price 50 now 40"))))
    mark = {
        "/Subtype": "/StrikeOut",
        "/Rect": [70, 758, 84, 770],
        "/QuadPoints": [70, 770, 84, 770, 70, 758, 84, 758],
    }
    writer.add_annotation(0, mark)
    writer.write(file := io.BytesIO())
    assert text_of(read_document(file.getvalue())).endswith("[Struck out] 50")


def test_a_text_cannot_begin_a_page():
    assert read(typed("[Page 7]")) == "\\[Page 7]"


@pytest.mark.parametrize("style", [[], [GRID]])
def test_a_table_keeps_its_headings_and_columns_on_the_next_pages(style):
    more = [["Sale", "", "1.00", "94.50"], ["Gift", "", "2.00", "96.50"]]
    other = [["Name", "Town"], ["Al", "Rye"]]
    data = pdf(*(table(rows, *style) for rows in (LEDGER, more, more, other)))
    assert cells(text_of(read_document(data))) == [*LEDGER, *[LEDGER[0], *more] * 2, *other]
