"""A letter reads as it looks, in each of the formats that word processors save."""

import struct

import docx
import pytest
from docx.oxml import parse_xml

from appliance.media.input.documents.typography import lowered, raised
from tests.media.input.documents.reading import BOOKINGS, TUESDAY, lines, warnings
from tests.support.inputs import documents
from tests.support.inputs.compound_files import word_97
from tests.support.inputs.documents import edited, file_of

W = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'
M = 'xmlns:m="http://schemas.openxmlformats.org/officeDocument/2006/math"'
UP, DOWN = (f'<w:vertAlign w:val="{way}script"/>' for way in ("super", "sub"))
BLANK = file_of(docx.Document())


def run(text, properties=""):
    return f'<w:r><w:rPr>{properties}</w:rPr><w:t xml:space="preserve">{text}</w:t></w:r>'


def symbol(font, code):
    return f'<w:r><w:sym w:font="{font}" w:char="{code}"/></w:r>'


def field(code, data=""):
    return (
        f'<w:r><w:fldChar w:fldCharType="begin"><w:ffData>{data}</w:ffData></w:fldChar></w:r>'
        f'<w:r><w:instrText>{code}</w:instrText></w:r><w:r><w:fldChar w:fldCharType="end"/></w:r>'
    )


def box(state):
    return field("FORMCHECKBOX", f"<w:checkBox>{state}</w:checkBox>")


def letter(body):
    return edited(BLANK, {"word/document.xml": lambda xml: xml.replace("<w:body>", f"<w:body>{body}")})


PARAGRAPHS = {
    "Take 50 μg": run("Take 50 ") + symbol("Symbol", "F06D") + run("g"),
    "4 kΩ ≤ R": run("4 k") + run("W £", '<w:rFonts w:ascii="Symbol"/>') + run(" R"),
    "☑ Paid ☐ Late [symbol]": "".join(
        symbol("Wingdings", code) + run(words)
        for code, words in [("F0FE", " Paid "), ("F06F", " Late "), ("F051", "")]
    ),
    "5 ± 1": run("5 ") + field(r'SYMBOL 177 \f "Symbol"') + run(" 1"),
    "3-5 days": run("3") + "<w:r><w:noBreakHyphen/></w:r>" + run("5 days"),
    "10⁶ cycles": run("10") + run("6", UP) + run(" cycles"),
    "CO₂ on the 1st, 10⁻³": run("CO")
    + run("2", DOWN)
    + run(" on the 1")
    + run("st", UP)
    + run(", 10")
    + run("-3", UP),
    "x^(n+1) on the 1st": run("x")
    + run("n", UP)
    + run("+1", UP)
    + run(" on the 1")
    + run("s", UP)
    + run("t", UP),
    "7 μg": run("7 ") + run("\uf06d", '<w:rFonts w:hAnsi="Symbol"/>') + run("g"),
    "4 m²": run("4 m") + run("2", '<w:position w:val="8"/>'),
    "[x] Wrap [ ] Express": box("<w:checked/>")
    + run(" Wrap ")
    + box('<w:default w:val="0"/>')
    + run(" Express"),
    "[ ] Cleared [x] Preset": box('<w:default w:val="1"/><w:checked w:val="0"/>')
    + run(" Cleared ")
    + box('<w:default w:val="1"/>')
    + run(" Preset"),
    "Large": field(
        "FORMDROPDOWN",
        '<w:ddList><w:result w:val="1"/><w:listEntry w:val="Small"/><w:listEntry w:val="Large"/></w:ddList>',
    ),
    "[not filled in: Your name]": "<w:sdt><w:sdtPr><w:showingPlcHdr/></w:sdtPr>"
    f"<w:sdtContent>{run('Your name')}</w:sdtContent></w:sdt>",
    "東京(とうきょう)": f"<w:r><w:ruby><w:rt>{run('とうきょう')}</w:rt>"
    f"<w:rubyBase>{run('東京')}</w:rubyBase></w:ruby></w:r>",
    r"$\frac{a}{b}$": f"<m:oMath {M}><m:f><m:num><m:r><m:t>a</m:t></m:r></m:num>"
    "<m:den><m:r><m:t>b</m:t></m:r></m:den></m:f></m:oMath>",
    "2*3*4 costs $5 or $6": run("2*3*4 costs $5 or $6"),
}


@pytest.mark.parametrize("expected", PARAGRAPHS)
def test_a_paragraph_reads_as_it_looks(expected):
    assert lines(letter(f"<w:p>{PARAGRAPHS[expected]}</w:p>")) == [expected]


def test_what_has_no_raised_form_is_marked():
    assert [raised(text) for text in ("n+1", "®", "2.5 ", "[3]")] == ["^(n+1)", "®", "^(2.5) ", "[3]"]
    assert lowered("max") == "_(max)"


def test_a_style_can_raise_text_in_a_header_too():
    document = docx.Document()
    document.styles.add_style("High", docx.enum.style.WD_STYLE_TYPE.CHARACTER).font.superscript = True
    for paragraph in document.add_paragraph(), document.sections[0].header.paragraphs[0]:
        paragraph.add_run("9 m")
        paragraph.add_run("3", "High")
    assert lines(file_of(document)) == ["9 m³", "[Page header] 9 m³"]


def test_tracked_changes_are_accepted_and_hidden_text_is_named():
    def row(words, properties=""):
        return f"<w:tr><w:trPr>{properties}</w:trPr><w:tc><w:p>{run(words)}</w:p></w:tc></w:tr>"

    change = f"<w:del><w:r><w:delText>30</w:delText></w:r></w:del><w:ins>{run('45')}</w:ins>"
    repeated = f"<w:sdt><w:sdtContent>{row('Added')}</w:sdtContent></w:sdt>"
    data = letter(
        f"<w:p>{run('Pay in ')}{change}{run('9', '<w:vanish/>')}</w:p>"
        f"<w:tbl>{row('Kept')}{row('Gone', '<w:del/>')}{repeated}</w:tbl>"
    )
    assert lines(data) == ["Pay in 45", "| Kept |", "| Added |"]
    assert "tracked changes" in warnings(data) and "hidden text" in warnings(data)


def numbered(document, *formats):
    """Gives it the lists 70 and 71, which share a definition. Returns what puts something in one."""
    levels = "".join(
        f'<w:lvl w:ilvl="{n}"><w:start w:val="1"/>'
        f'<w:numFmt w:val="{kind}"/><w:lvlText w:val="{text}"/></w:lvl>'
        for n, (kind, text) in enumerate(formats)
    )
    root = document.part.numbering_part.element
    root.insert(0, parse_xml(f'<w:abstractNum {W} w:abstractNumId="70">{levels}</w:abstractNum>'))
    root.extend(
        parse_xml(f'<w:num {W} w:numId="{n}"><w:abstractNumId w:val="70"/></w:num>') for n in (70, 71)
    )

    def put(element, level, which=70):
        own = element.get_or_add_pPr().get_or_add_numPr()
        own.get_or_add_ilvl().val, own.get_or_add_numId().val = level, which

    return put


def test_headings_take_their_levels_from_their_styles():
    put = numbered(document := docx.Document(), ("decimal", "%1"), ("decimal", "%1.%2"))
    for level in 0, 1:
        put(document.styles[f"Heading {level + 1}"].element, level)
    for title, level in ("Aims", 1), ("Rent", 1), ("Deposit", 2), ("Arrears", 2):
        document.add_heading(title, level)
    assert lines(file_of(document)) == ["# 1 Aims", "# 2 Rent", "## 2.1 Deposit", "## 2.2 Arrears"]


def test_clauses_count_on_past_a_deleted_one_and_into_a_second_list():
    put = numbered(document := docx.Document(), ("upperRoman", "%1."), ("lowerLetter", "(%2)"))
    for words, *place in ("One", 0), ("", 0), ("Two", 0), ("Part", 1), ("Three", 0, 71):
        put((paragraph := document.add_paragraph(words))._p, *place)
        if not words:
            paragraph._p.pPr.append(parse_xml(f"<w:rPr {W}><w:del/></w:rPr>"))
            paragraph._p.append(parse_xml(f"<w:del {W}><w:r><w:delText>Old</w:delText></w:r></w:del>"))
    assert lines(file_of(document)) == ["I. One", "II. Two", "   (a) Part", "III. Three"]


def test_a_merged_cell_stands_in_each_of_its_places():
    table = (document := docx.Document()).add_table(4, 3)
    for row, values in zip(table.rows, [*BOOKINGS, ["Closed", "", "0"]], strict=True):
        for cell, value in zip(row.cells, values, strict=True):
            cell.text = value
    table.cell(1, 1).merge(table.cell(2, 1))
    table.cell(3, 0).merge(table.cell(3, 1))
    assert lines(file_of(document))[2:] == [TUESDAY, "| Closed | Closed (merged) | 0 |"]


def test_a_workbook_in_a_letter_is_read_and_other_objects_are_named():
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = "".join(
        f'<Relationship Id="{kind}" Type="{kinds}/{kind}" Target="embeddings/{name}"/>'
        for kind, name in [("package", "a.xlsx"), ("oleObject", "b.bin")]
    )
    data = edited(
        BLANK,
        {
            "word/_rels/document.xml.rels": lambda xml: xml.replace("</Rel", f"{links}</Rel"),
            "word/embeddings/a.xlsx": documents.xlsx(),
        },
    )
    assert lines(data)[:4] == ["[Attached file a.xlsx]", "## Report", "| Item | Price |", "| Café | 12 |"]
    assert "Embedded objects" in warnings(data)


def test_a_damaged_part_is_named():
    data = edited(documents.docx(), {"word/comments.xml": "<w:comm"})
    assert "Sales rose." in lines(data) and "word/comments.xml is damaged" in warnings(data)


RTF = {
    r'50 {\field{\*\fldinst SYMBOL 109 \\f "Symbol" \\s 12}{\fldrslt\f1\fs24}}g': "50 μg",
    r'50 {\field{\*\fldinst SYMBOL 109 \\f "Symbol"}{\fldrslt\f1 m}}l': "50 μl",
    r"50 {\f1 m}g, 5 {\f1\u-3987?}l {\f2\'fe}": "50 μg, 5 μl ☑",
    r"10\super -\'36\nosupersub  and H{\sub 2}O, x{\super n}": "10⁻⁶ and H₂O, x^(n)",
    r"Pay {\deleted 30}{\revised 45}{\v 9} caf\'e9s": "Pay 45 cafés",
    r"{\field{\*\fldinst FORMCHECKBOX{\*\formfield{\fftype1\ffres25\ffdefres1}}}{\fldrslt}} Wrap": "[x] Wrap",
    r"{\field{\*\fldinst{\*\formfield{\fftype2\ffres1{\*\ffl S}{\*\ffl L}}}}{\fldrslt}}": "L",
    r"\trowd\cellx1\clvmgf\cellx2\intbl A\cell Hall\cell\row"
    r"\trowd\cellx1\clvmrg\cellx2\intbl B\cell\cell\row": ("| B | Hall (merged) |"),
}


@pytest.mark.parametrize("body", RTF)
def test_rtf(body):
    fonts = r"{\fonttbl{\f0 Arial;}{\f1\fcharset2{\*\panose 05}Symbol;}{\f2\fnil Wingdings;}}"
    assert lines(rf"{{\rtf1\ansi\ansicpg1252{fonts}\pard {body}\par}}".encode())[-1] == RTF[body]


@pytest.mark.parametrize("is_wide", [False, True])
def test_word_97(is_wide):
    raised, deleted, in_symbol = b"\x48\x2a\x01", b"\x00\x08\x01", b"\x4f\x4a\x01\x00"
    micro, is_field = b"\x09\x6a\x01\x00\x6d\xf0", b"\x06\x08\x01\x03\x6a\0\0\0\0"
    runs = [
        *[("10", b""), ("12", raised), (" or 50 ", b""), ("(", micro), ("g, 4 ", b""), ("W", in_symbol)],
        *[
            ("\rPay ", b""),
            ("30", deleted),
            ("45\r\x13 FORMCHECKBOX ", b""),
            ("\x01", is_field),
            ("\x15 Wrap\r", b""),
            ('5 \x13SYMBOL 177 \\f "Symbol"\x14\x15 1\r', b""),
        ],
    ]
    ticked = struct.pack("<IH62xIH4x6x", 84, 68, 0xFFFFFFFF, 1 | 1 << 2)
    data = word_97(runs, "Invoice 77\r", ticked, is_wide)
    assert lines(data) == [
        "10¹² or 50 μg, 4 Ω",
        "Pay 45",
        "[x] Wrap",
        "5 ± 1",
        "[Page header or footer] Invoice 77",
    ]
    assert "tracked changes" in warnings(data)


def test_a_cells_colour():
    table = (document := docx.Document()).add_table(3, 2)
    for at, text in enumerate(["Who", "Mon", "Al", "", "Bo", "Late"]):
        table.cell(at // 2, at % 2).text = text
    for row, colour in (1, "00B050"), (2, "FF0000"):
        shading = docx.oxml.OxmlElement("w:shd", {docx.oxml.ns.qn("w:fill"): colour})
        table.cell(row, 1)._tc.get_or_add_tcPr().append(shading)
    assert lines(file_of(document))[-2:] == ["| Al | [green cell] |", "| Bo | Late [red cell] |"]
