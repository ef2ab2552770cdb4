"""A workbook's cells read as they are displayed, each under its heading."""

import datetime
import io
import struct

import openpyxl
import pytest
import xlsxwriter

from appliance.errors import InvalidRequest
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.office import sheet_cells
from appliance.media.input.documents.office.parts import cell_formats, package
from tests.media.input.documents.reading import BOOKINGS, TUESDAY, lines, warnings
from tests.support.inputs import long_files
from tests.support.inputs.compound_files import excel_97
from tests.support.inputs.documents import edited, file_of, zipped


def written(fill, **options):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True} | options) as book:
        fill(book, book.add_worksheet("March forecast"))
    return file.getvalue()


FORMATS = [
    (-40, '0.00" CR";0.00" DR"', "40.00 DR"),
    (-12.5, "£0.00;[Red]\\-£0.00", "-£12.50"),
    (0.03, "▲0%;▼0%", "▲3%"),
    (-420, "0.00;[Red]0.00", "-420.00"),
    (-420, "#,##0;(#,##0)", "(420)"),
    (-0.25, "0%;[Color10]0%", "-25%"),
    (-1234.5, "[$€-407]#,##0.00;[Red][$€-407]#,##0.00", "-€1,234.50"),
    (-5, '_($* #,##0.00_);_($* (#,##0.00);_($* "-"??_)', "$(5.00)"),
    (-0.001, "0.00;[Red]0.00", "0.00"),
    (-3, '0 "kg (net)";[Red]0 "kg (net)"', "-3 kg (net)"),
    (-0.00012, "0.0E+00;[Red]0.0E+00", "-1.2E-04"),
    (299.84 / 86_400, "mm:ss.00", "00:04:59.84"),
    (0.256, "0.0%", "25.6%"),
    (123, "00000", "00123"),
    (2.5, "# ?/?", "2 1/2"),
    (7, '0 "a|b*c*"', r"7 a\|b*c*"),
    (7, ";;;", "7 (not displayed)"),
    (0.1 + 0.2, "General", "0.3"),
    (45323, "dd/mm/yy", "2024-02-01"),
    (45323, "ddd", "2024-02-01 (Thursday)"),
    (45323, 31, "2024-02-01"),  # built into Excel in East Asia
    (1.5, "[h]:mm", "36:00:00"),
]


def test_numbers_read_as_displayed_and_keep_their_signs():
    def fill(book, sheet):
        for row, (value, code, _) in enumerate(FORMATS):
            sheet.write(row, 0, value, book.add_format({"num_format": code}))

    assert lines(written(fill)) == ["## March forecast", *(f"| {shown} |" for *_, shown in FORMATS)]


def test_dates_from_an_old_mac():
    def fill(book, sheet):
        sheet.write(0, 0, datetime.date(2024, 2, 1), book.add_format({"num_format": 14}))

    assert lines(written(fill, date_1904=True))[1] == "| 2024-02-01 |"


def test_fonts_that_say_something():
    def fill(book, sheet):
        sheet.write_rich_string(0, 0, "10", book.add_format({"font_script": 1}), "6")
        sheet.write_rich_string(0, 1, "5 ", book.add_format({"font_name": "Symbol"}), "m", "g")
        sheet.write(0, 2, "ü", book.add_format({"font_name": "Wingdings"}))
        sheet.write(0, 3, 40, book.add_format({"font_strikeout": True}))
        sheet.write_row(0, 4, ["two\r\nlines", True])

    assert lines(written(fill))[1] == "| 10⁶ | 5 μg | ✓ | ~~40~~ | two<br>lines | TRUE |"


def test_merged_cells():
    sheet = (book := openpyxl.Workbook()).active
    for row in [["Bookings"], *BOOKINGS]:
        sheet.append(row)
    for cells in "A1:XFD1", "B3:B4":
        sheet.merged_cells.add(cells)
    _, title, *_, last = lines(file_of(book))
    assert (title, last) == ("| Bookings | Bookings (merged) | Bookings (merged) |", TUESDAY)


def test_what_is_hidden_is_named_and_what_is_far_off_is_read():
    def fill(book, sheet):
        for row, values in enumerate(BOOKINGS):
            sheet.write_row(row, 0, values)
        sheet.set_row(1, options={"hidden": True})
        sheet.set_column(1, 1, options={"hidden": True})
        sheet.write("XFD1048576", "End")
        sheet.insert_textbox("F2", "Draft")
        sheet.set_header("&LR&&D only&RPage &P")

    data = written(fill)
    assert lines(data)[1:] == [
        *["| Day | Fee |  |", "| Tuesday | 55 |  |", "|  |  |  |", "|  |  | End |"],
        *["[Text box] Draft", "[Page header] R&D only Page"],
    ]
    assert warnings(data) == "The hidden or filtered rows or columns of March forecast were left out."


def test_a_check_box_stands_in_its_cell():
    def fill(book, sheet):
        sheet.write(0, 0, "Wrap")
        sheet.insert_button("B1", {"caption": "Yes"})

    def tick(vml):
        return vml.replace('ObjectType="Button">', 'ObjectType="Checkbox"><x:Checked>1</x:Checked>')

    assert lines(edited(written(fill), {"xl/drawings/vmlDrawing1.vml": tick}))[1] == "| Wrap | [x] Yes |"


def test_a_long_sheet_is_formatted_in_batches(monkeypatch):
    monkeypatch.setattr(sheet_cells, "_MAX_WAITING", 50)
    monkeypatch.setattr(cell_formats, "_BATCH", 7)
    rows = lines(long_files.sheet(300))[2:]
    assert [row.split(" | ")[1::2] for row in rows] == [
        [f"K{n}", f"{n / 100 - 20:.2f} |"] for n in range(1, 301)
    ]


def test_a_sheet_past_a_limit_is_refused(monkeypatch):
    with pytest.raises(InvalidRequest, match="characters of text"):  # from one string, which is stored once
        read_document(written(lambda _, sheet: sheet.write_column(0, 0, ["a" * 30_000] * 300)))
    monkeypatch.setattr(package, "MAX_STREAMED_BYTES", 1000)
    with pytest.raises(InvalidRequest, match="cells unpack to over"):
        read_document(long_files.sheet(20))


def test_excel_97():
    data = excel_97("Прогноз", "0.00_);[Red]0.00_)", [310, -420])
    assert lines(data) == ["## Прогноз", "| 310.00 |", "| -420.00 |"]
    assert "Save it as xlsx" in warnings(data)


def test_symbols_and_raised_text_in_excel_97():
    texts = [
        ("50 mg", 0, [(3, 1), (4, 0)]),
        ("1012 IU", 0, [(2, 2), (4, 0)]),
        ("Wm", 1, []),
        ("old", 5, []),
        ("5 mg", 0, []),
    ]
    data = excel_97("Doses", '0 "(net)";[Red]0 "(net)"', [-4], texts)
    assert lines(data)[1:] == [
        f"| {text} |" for text in ("-4 (net)", "50 μg", "10¹² IU", "Ωμ", "~~old~~", "5 mg")
    ]
    assert "Numbers that are struck out" in warnings(data)


def test_a_binary_workbook():
    def record(kind, data=b""):
        return bytes([kind & 127 | 128, kind >> 7] if kind > 127 else [kind]) + bytes([len(data)]) + data

    def string(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def link(kind, target):
        return (
            '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
            f'<Relationship Id="a" Target="{target}" '
            f'Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}"/></Relationships>'
        )

    styles = record(44, struct.pack("<H", 164) + string("0;[Red]0"))
    parts = {
        "_rels/.rels": link("officeDocument", "xl/workbook.bin"),
        "xl/_rels/workbook.bin.rels": link("worksheet", "sheet.bin"),
        "xl/workbook.bin": record(131) + record(156, bytes(8) + string("a") + string("May")),
        "xl/styles.bin": styles
        + record(617, bytes(4))
        + record(47, struct.pack("<2xH12x", 164))
        + record(618),
        "xl/sheet.bin": record(0, bytes(25)) + record(5, struct.pack("<8xd", -420)),
    }
    assert lines(zipped(parts)) == ["## May", "| -420 |"]


def coloured(rows, fills):
    sheet = (book := openpyxl.Workbook()).active
    for row in rows:
        sheet.append(row)
    for cell, colour in fills.items():
        sheet[cell].fill = openpyxl.styles.PatternFill("solid", fgColor=colour)
    return lines(file_of(book))[1:]


def test_colours_that_say_something():
    colour = openpyxl.styles.Color
    fills = {"A1": "0000FF", "B2": colour(indexed=10), "C3": colour(theme=4, tint=0.6), "B3": colour(theme=0)}
    fills |= dict.fromkeys(["A4", "B4", "C4"], "FFFF00")
    assert coloured([["Who", "Mon", "Tue"], ["Al"], ["Bo"], ["Cy", 1, 2]], fills) == [
        "| Who | Mon | Tue |",
        "| Al | [red cell] |  |",
        "| Bo |  | [light blue cell] |",
        "| Cy [yellow row] | 1 | 2 |",
    ]


def test_stripes_and_columns_of_one_colour_say_nothing():
    fills = {f"A{y}": "00FF00" for y in range(1, 8)} | {f"B{y}": "DDEBF7" for y in (2, 4, 6)}
    assert coloured([["a", "b"]] * 7, fills) == ["| a | b |"] * 7


@pytest.mark.parametrize(("code", "shown"), [('@" mm"', "12 mm"), ('0;0;0;"No; "@_)', "No; 12"), ("@", "12")])
def test_a_texts_format(code, shown):
    data = written(lambda book, sheet: sheet.write_string(0, 0, "12", book.add_format({"num_format": code})))
    assert lines(data)[1] == lines(excel_97("May", code, [], [("12", 0, [])]))[1] == f"| {shown} |"


def test_fractions_of_a_second_in_excel_97():
    assert lines(excel_97("Laps", "mm:ss.00", [299.84 / 86_400]))[1] == "| 00:04:59.84 |"
