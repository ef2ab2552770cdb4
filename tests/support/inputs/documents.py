"""Documents, each written by another library than the one that reads it."""

import datetime
import io
import zipfile

import numpy as np
from PIL import Image, ImageDraw

from tests.support.inputs.samples import saved

RED = (200, 30, 30)
ROWS = [["Item", "Price"], ["Café", "12"]]


def photo(colour=RED, size=(300, 200)):
    return io.BytesIO(saved(Image.new("RGB", size, colour)))


def file_of(document):
    document.save(buffer := io.BytesIO())
    return buffer.getvalue()


def pdf(*pages, **options):
    """Each page is a function that draws on ReportLab's canvas."""
    from reportlab.pdfgen.canvas import Canvas

    canvas = Canvas(buffer := io.BytesIO(), (600, 800), **options)
    for draw in pages:
        draw(canvas)
        canvas.showPage()
    canvas.save()
    return buffer.getvalue()


def typed(*lines):
    return lambda canvas: [canvas.drawString(40, 760 - 14 * row, line) for row, line in enumerate(lines)]


def scanned(stamp="", colour=RED, box=(0, 0, 600, 800)):
    def draw(canvas):
        from reportlab.lib.utils import ImageReader

        canvas.drawImage(ImageReader(photo(colour)), *box)
        canvas.drawString(40, 10, stamp)

    return draw


def printed(*lines, size=(620, 200), turn=0):
    """A picture of text. A line's tabs make columns."""
    picture = Image.new("L", size, 245)
    for row, line in enumerate(lines):
        for column, text in enumerate(line.split("\t")):
            ImageDraw.Draw(picture).text((30 + 150 * column, 30 + 29 * row), text, 20, font_size=22)
    return picture.rotate(turn, Image.Resampling.BICUBIC, expand=True, fillcolor=245)


def placed(picture, box=(0, 600, 600, 200)):
    from reportlab.lib.utils import ImageReader

    return lambda canvas: canvas.drawImage(ImageReader(picture), *box)


def docx(paragraphs=1):
    import docx

    document = docx.Document()
    document.add_heading("Report", 1)
    for _ in range(paragraphs):
        paragraph = document.add_paragraph("Sales rose.")
    document.add_comment(paragraph.runs, text="Check this.")
    document.add_paragraph("First", style="List Bullet")
    for row, values in zip(document.add_table(2, 2).rows, ROWS, strict=True):
        row.cells[0].text, row.cells[1].text = values
    document.add_picture(photo())
    document.sections[0].header.paragraphs[0].text = "Invoice 77"
    return file_of(document)


def xlsx(rows=0):
    import openpyxl

    book = openpyxl.Workbook()
    (sheet := book.active).title = "Report"
    for row in [*ROWS, *([f"Item {n}", n] for n in range(rows))]:
        sheet.append(row)
    sheet["B2"].comment = openpyxl.comments.Comment("Check this.", "Al")
    (other := book.create_sheet("Dates")).append([datetime.date(2024, 2, 1), 0.25, "007", "=B1*2"])
    other["B1"].number_format = "0%"
    (hidden := book.create_sheet("Old")).append(["Stale"])
    hidden.sheet_state = "hidden"
    return file_of(book)


def pptx():
    import pptx

    show = pptx.Presentation()
    last, first = (show.slides.add_slide(show.slide_layouts[layout]) for layout in (6, 1))
    order = show.slides._sldIdLst
    order.append(order[0])  # as when a slide is dragged elsewhere
    first.shapes.title.text, first.placeholders[1].text = "Report", "First"
    first.notes_slide.notes_text_frame.text = "Smile."
    for row, values in zip(last.shapes.add_table(2, 2, 0, 0, 99, 99).table.rows, ROWS, strict=True):
        row.cells[0].text, row.cells[1].text = values
    last.shapes.add_picture(photo(), 0, 0)
    return file_of(show)


def open_document(kind):
    import odfdo

    document = odfdo.Document(kind)
    (body := document.body).clear()
    (table := odfdo.Table("Report")).set_values(ROWS)
    if kind == "text":
        (paragraph := odfdo.Paragraph("Sales rose.")).insert_annotation(
            after="Sales", creator="Al", body="Check this."
        )
        body.extend([odfdo.Header(1, "Report"), paragraph, odfdo.List(["First"]), table])
    elif kind == "spreadsheet":
        body.append(table)
    else:
        for words in ("Report", "First"):
            body.append(page := odfdo.DrawPage(words))
            page.append(odfdo.Frame.text_frame(words))
    return file_of(document)


def zipped(parts):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def epub():
    def chapter(body):
        return f'<html xmlns="http://www.w3.org/1999/xhtml"><body>{body}</body></html>'

    items = "".join(f'<item id="{n}" href="{n}.xhtml" media-type="application/xhtml+xml"/>' for n in "ab")
    return zipped(
        {
            "mimetype": "application/epub+zip",
            "META-INF/container.xml": '<container xmlns="urn:oasis:names:tc:opendocument:xmlns:container">'
            '<rootfiles><rootfile full-path="book.opf"/></rootfiles></container>',
            "book.opf": f'<package xmlns="http://www.idpf.org/2007/opf"><manifest>{items}</manifest>'
            '<spine><itemref idref="b"/><itemref idref="a"/></spine></package>',
            "a.xhtml": chapter("<ul><li>First</li></ul>"),
            "b.xhtml": chapter("<h1>Report</h1><p>Sales rose.</p>"),
        }
    )


def html(rows=0):
    return (
        "<!-- saved from a browser -->\n<!DOCTYPE html><title>Shop</title><style>p {color: red}</style>"
        "<script>track()</script><h1>Report</h1><p>Sales rose.<ul><li>First<li>Second</ul>"
        "<table><tr><td>Item<td>Price<tr><td>Caf&eacute;<td>12<tr><td>a|b<td>1"
        + "<tr><td>Tea<td>3" * rows
        + '</table><p>Due: <input value="4711"><img alt="Logo" src="data:image/png;base64,AAAA">'
    ).encode()


def text_of(contents):
    return "".join(part for part in contents.parts if isinstance(part, str))


def colour_of(picture):
    return tuple(np.median(picture.pixels, axis=(0, 1)))


def edited(data, changes):
    """A zipped document, some of whose parts are new, or are passed through a function of their text."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for name, change in changes.items():
        parts[name] = change(parts[name].decode()) if callable(change) else change
    return zipped(parts)
