"""Each kind of document gives the text and the pictures that it holds, or says what it left out."""

import io

import pypdf
import pytest
from reportlab.lib.utils import ImageReader

from appliance.errors import InvalidRequest
from appliance.media.input.contents import Picture, Role, listed
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.office.parts.package import MAX_MARKUP_BYTES
from tests.support.inputs import documents, samples
from tests.support.inputs.documents import RED, colour_of, pdf, scanned, text_of, typed, zipped

TABLE = "| Café | 12 |"
LETTER = typed(*["Dear reader, here is a line of a letter."] * 9)


def form(canvas):
    fields = canvas.acroForm
    canvas.drawString(40, 760, "Amount due:")
    fields.textfield(name="f1", tooltip="Amount", value="4711 é", y=700)
    fields.textfield(name="remarks", y=650)
    fields.checkbox(name="paid", checked=True, y=600)
    fields.checkbox(name="late", y=550)
    for x, way in enumerate(("cash", "card")):
        fields.radio(name="by", value=way, selected=way == "card", x=50 * x, y=500)
    fields.choice(name="land", value="fr", options=[["Spain", "es"], ["France", "fr"]], y=450)
    canvas.freeTextAnnotation("Typed over it", "/Helv 9 Tf", (40, 300, 200, 320))


def test_a_filled_form_keeps_its_values():
    assert text_of(read_document(pdf(form))).splitlines() == [
        "[Page 1]",
        "Amount due:",
        "[Field Amount] 4711 é",
        "[Field remarks] (empty)",
        "[Field paid] checked: Yes",
        "[Field late] not checked",
        "[Field by] checked: card",
        "[Field land] France",
        "[Note] Typed over it",
    ]


def test_a_merged_form_keeps_its_values_and_its_attachments():
    writer = pypdf.PdfWriter()
    writer.add_page(pypdf.PdfReader(io.BytesIO(pdf(form))).pages[0])
    writer.add_attachment("figures.csv", b"1,2")
    writer.write(buffer := io.BytesIO())
    contents = read_document(buffer.getvalue())
    assert "4711 é" in text_of(contents)
    assert text_of(contents).endswith("[Attached file figures.csv]\n1,2\n[End of figures.csv]")


def test_pages_that_are_pictures_come_as_pictures():
    def with_picture(box):
        return lambda canvas: (LETTER(canvas), scanned(box=box)(canvas))

    def in_a_form(canvas):
        canvas.beginForm("scan")
        canvas.drawImage(ImageReader(documents.photo()), 0, 0, 60, 80)
        canvas.endForm()
        canvas.drawString(9, 9, "Stamp")
        canvas.scale(10, 10)
        canvas.doForm("scan")

    def drawing(canvas):
        canvas.circle(300, 400, 99)

    logo, figure = with_picture((0, 0, 60, 40)), with_picture((0, 0, 300, 300))
    data = pdf(logo, figure, scanned(), scanned("Scanned by an app"), in_a_form, typed(), drawing)
    contents = read_document(data, 3)
    assert (
        listed(contents.pictures)
        == "scanned pages 3-5, 7; the pictures on page 2; the small pictures on page 1"
    )
    assert [colour_of(picture) for picture in contents.pictures[:3]] == [RED] * 3
    assert [picture.pixels is None for picture in contents.pictures[3:]] == [True] * 3
    assert contents.pictures[0].pixels.shape == (1400, 1050, 3)
    assert "[Page 4]\nScanned by an app" in text_of(contents)


def test_a_stamp_is_shown_and_a_letterhead_only_once():
    logo, bullet = scanned(box=(500, 760, 60, 30)), scanned(box=(20, 700, 8, 8))
    stamp = scanned(colour=(0, 0, 255), box=(200, 300, 198, 99))  # 7 by 3.5 cm

    def page(*marks):
        return lambda canvas: [draw(canvas) for draw in (LETTER, *marks)]

    contents = read_document(pdf(page(logo), page(logo), page(logo, stamp), page(bullet)), 9)
    assert listed(contents.pictures) == "the small pictures on pages 1, 3"
    assert tuple(contents.pictures[1].pixels[790, 525]) == pytest.approx((0, 0, 255), abs=8)
    assert "[The same small pictures as on page 1]\n\n[Page 3]" in text_of(contents)


def test_a_pdfs_text_is_by_page():
    assert text_of(read_document(samples.pdf("one", "two"))) == "[Page 1]\none\n\n[Page 2]\ntwo"
    assert text_of(read_document(pdf(typed("A well-", "kept café")))) == "[Page 1]\nA well-\nkept café"
    assert "Open" in text_of(read_document(pdf(typed("Open"), encrypt=_without_password())))


def _without_password():
    from reportlab.lib.pdfencrypt import StandardEncryption

    return StandardEncryption("", "owner", canCopy=0)


KINDS = {
    "docx": (
        documents.docx,
        ["# Report", "Sales rose.", "- First", TABLE, "[Page header] Invoice 77", "[Comment] Check this."],
    ),
    "xlsx": (
        documents.xlsx,
        ["## Report", TABLE, "[Comment on B2] Check this.", "## Dates", "| 2024-02-01 | 25% | 007 | =B1*2 |"],
    ),
    "pptx": (documents.pptx, ["[Slide 1]", "## Report", "- First", "> Smile.", "[Slide 2]", TABLE]),
    "odt": (
        lambda: documents.open_document("text"),
        ["# 1. Report", "Sales rose.", "- First", TABLE, "[Comment] Check this."],
    ),
    "ods": (lambda: documents.open_document("spreadsheet"), ["| Item | Price |", TABLE]),
    "odp": (
        lambda: documents.open_document("presentation"),
        ["## [Slide 1]", "Report", "## [Slide 2]", "First"],
    ),
    "epub": (documents.epub, ["# Report", "Sales rose.", "- First"]),
    "rtf": (lambda: rb"{\rtf1\ansi\ansicpg1252 {\b Report}\par Caf\'e9\par}", ["**Report**", "Café"]),
    "html": (
        documents.html,
        ["Title: Shop", "# Report", "- First", "- Second", TABLE, r"| a\|b | 1 |", "Due: 4711 ![Logo]()"],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_document_keeps_its_structure(kind):
    make, expected = KINDS[kind]
    text = text_of(read_document(make()))
    assert [line for line in text.splitlines() if line in expected] == expected, text


@pytest.mark.parametrize("make", [documents.docx, documents.pptx])
def test_embedded_pictures_come_too(make):
    (picture,) = read_document(make(), 5).pictures
    assert (picture.role, colour_of(picture)) == (Role.EMBEDDED, RED)


def test_what_is_left_out_is_said():
    formulas, hidden = read_document(documents.xlsx()).warnings
    assert "hidden sheet Old" in hidden and "formulas have no saved result" in formulas
    page = read_document(documents.html())
    assert "without its scripts" in page.warnings[0] and "track()" not in text_of(page)
    assert read_document(documents.docx()).warnings == []
    assert listed([Picture(Role.PAGE, number) for number in (1, 2, 3, 5)]) == "pages 1-3, 5"


@pytest.mark.parametrize("source", ["<div>{{ name }}</div>", "<html><script>draw()</script>", "<htmlx>a"])
def test_code_that_is_no_page_stays_code(source):
    assert text_of(read_document(source.encode())) == source


def test_a_page_nested_too_deeply_keeps_its_words():
    assert "Deep" in text_of(read_document(b"<html>" + b"<div>" * 3000 + b"Deep"))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: samples.pdf("a")[:99], "damaged or cut off"),
        (lambda: pdf(typed("a"), encrypt="secret"), "needs a password"),
        (lambda: samples.pdf(*[""] * 2001), "over 2000 pages"),
        (lambda: documents.docx()[:5000], "damaged"),
        (lambda: zipped({"a.txt": "a"}), "Unpack it"),
        (lambda: zipped({"word/document.xml": b" " * (MAX_MARKUP_BYTES + 1)}), "over 32 MB"),
        (lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(999), "cannot be read"),
        (lambda: b"MZ\x90\0\3" + bytes(range(256)), "not a picture, sound"),
        (lambda: b"a" * (9 << 20), "characters of text"),
    ],
)
def test_a_refusal_names_its_cause(make, cause):
    with pytest.raises(InvalidRequest, match=cause):
        read_document(make())
