"""Slides, and charts of every kind."""

import datetime
import io

import openpyxl
import pptx
import pytest
import xlsxwriter
from pptx.chart.data import BubbleChartData, CategoryChartData, XyChartData
from pptx.enum.chart import XL_CHART_TYPE

from tests.media.input.documents.reading import BOOKINGS, TUESDAY, lines, warnings
from tests.support.inputs import documents
from tests.support.inputs.compound_files import powerpoint_97
from tests.support.inputs.documents import edited, file_of

# As Office 2016 saves a waterfall.
WATERFALL = """<chartSpace xmlns="http://schemas.microsoft.com/office/drawing/2014/chartex">
<chartData><data id="0">
<strDim type="cat"><lvl><pt idx="0">Sales</pt><pt idx="1">Rent</pt></lvl></strDim>
<numDim type="val"><lvl formatCode="0;[Red]0"><pt idx="0">90</pt><pt idx="1">-30</pt></lvl></numDim>
</data></chartData><chart><plotArea><plotAreaRegion><series layoutId="waterfall">
<tx><txData><v>Cash</v></txData></tx><dataId val="0"/></series>
</plotAreaRegion></plotArea></chart></chartSpace>"""
WATERFALL_LINES = ["[Chart: waterfall]", "| Category | Cash |", "| Sales | 90 |", "| Rent | -30 |"]


def blank():
    show = pptx.Presentation()
    return show, show.slides.add_slide(show.slide_layouts[6])


def charted(kind, data):
    show, slide = blank()
    slide.shapes.add_group_shape().shapes.add_chart(XL_CHART_TYPE[kind], 0, 0, 9, 9, data)
    return file_of(show)


def by_category(labels, values, **options):
    (data := CategoryChartData(**options)).categories = labels
    data.add_series("Rain", values)
    return data


def test_a_slides_symbols_raised_text_and_merged_cells():
    show, slide = blank()
    paragraph = slide.shapes.add_textbox(0, 0, 9, 9).text_frame.paragraphs[0]
    for text, font, height in (
        ("10", None, 0),
        ("6", None, 30000),
        (" m", "Symbol", 0),
        ("g O", None, 0),
        ("2", None, -25000),
    ):
        run = paragraph.add_run()
        run.text, run.font.name = text, font
        run.font._element.set("baseline", str(height))
    table = slide.shapes.add_table(3, 3, 0, 0, 9, 9).table
    table.cell(1, 1).merge(table.cell(2, 1))
    for cell, text in zip(table.iter_cells(), (text for row in BOOKINGS for text in row), strict=True):
        cell.text = text
    slide._element.set("show", "0")
    number, words, *_, last = lines(file_of(show))
    assert (number, words, last) == ("[Slide 1, hidden]", "10⁶ μg O₂", TUESDAY)


@pytest.mark.parametrize("kind", ["AREA", "BAR_STACKED", "DOUGHNUT", "LINE", "PIE", "RADAR"])
def test_a_value_stays_with_its_category_after_a_gap(kind):
    heading, *rows = lines(charted(kind, by_category("ABC", [0.1, None, 0.3], number_format="0%")))[1:]
    assert heading == f"[Chart: {kind.partition('_')[0].lower()}]"
    assert rows == ["| Category | Rain |", "| A | 10% |", "| B |  |", "| C | 30% |"]


def test_points_and_bubbles():
    points, bubbles = XyChartData(), BubbleChartData()
    points.add_series("Gas").add_data_point(815, 37)
    points.add_series("Wood").add_data_point(940, 62)
    bubbles.add_series("Towns").add_data_point(1, 2, 30)
    assert lines(charted("XY_SCATTER", points))[2:] == [
        "| x | Gas |",
        "| 815 | 37 |",
        "| x | Wood |",
        "| 940 | 62 |",
    ]
    assert lines(charted("BUBBLE", bubbles))[2:] == ["| x | Towns | Towns, size |", "| 1 | 2 | 30 |"]


def test_categories_that_are_dates_or_have_two_levels():
    assert lines(charted("LINE", by_category([datetime.date(2024, 2, 1)], [5])))[-1] == "| 2024-02-01 | 5 |"
    year = (data := CategoryChartData()).add_category("2025")
    for quarter in "Q1", "Q2":
        year.add_sub_category(quarter)
    data.add_series("Rain", [1, 2])
    assert lines(charted("LINE", data))[-2:] == ["| 2025 / Q1 | 1 |", "| 2025 / Q2 | 2 |"]


def test_the_newer_kinds_on_a_slide_and_in_a_letter():
    slides = charted("PIE", by_category("A", [1]))
    part = pptx.Presentation(io.BytesIO(slides)).slides[0].shapes[0].shapes[0].chart.part.partname
    assert lines(edited(slides, {part[1:]: WATERFALL}))[1:] == WATERFALL_LINES
    drawing = (
        '<w:p><w:r><mc:AlternateContent xmlns:cx="http://schemas.microsoft.com/office/drawing/2014/chartex">'
        '<mc:Choice Requires="cx"><w:drawing><a:graphicData xmlns:a="urn:a">'
        '<cx:chart r:id="c"/></a:graphicData>'
        "</w:drawing></mc:Choice><mc:Fallback><w:t>Not available</w:t></mc:Fallback>"
        "</mc:AlternateContent></w:r></w:p>"
    )
    changes = {
        "word/document.xml": lambda xml: xml.replace("<w:body>", f"<w:body>{drawing}"),
        "word/_rels/document.xml.rels": lambda xml: xml.replace(
            "</Rel", '<Relationship Id="c" Target="c.xml"/></Rel'
        ),
        "word/c.xml": WATERFALL,
    }
    assert lines(edited(documents.docx(), changes))[:5] == [*WATERFALL_LINES, "# Report"]


def test_a_chart_without_a_copy_of_its_data_reads_the_cells():
    book, chart = openpyxl.Workbook(), openpyxl.chart.BarChart()
    (sheet := book.create_sheet("Al's data")).sheet_state = "hidden"
    for row in ["Month", "Sales"], ["May", 7]:
        sheet.append(row)
    chart.title, chart.y_axis.title = "By month", "Tonnes"
    chart.add_data(openpyxl.chart.Reference(sheet, 2, 1, 2, 2), titles_from_data=True)
    chart.set_categories(openpyxl.chart.Reference(sheet, 1, 2))
    book.active.add_chart(chart)
    assert lines(file_of(book))[1:] == [
        "[Chart: bar] By month",
        "Axes: Tonnes",
        "| Category | Sales |",
        "| May | 7 |",
    ]


@pytest.mark.filterwarnings("ignore:Unknown worksheet")
def test_a_chart_of_another_files_data_is_named():
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        (chart := book.add_chart({"type": "line"})).add_series({"values": "=Elsewhere!$A$1:$A$3"})
        book.add_chartsheet("Trend").set_chart(chart)
    assert lines(file.getvalue())[:2] == ["## Trend", "[Chart: line]"]
    assert "chart's data is not in the file" in warnings(file.getvalue())


@pytest.mark.parametrize("is_wide", [False, True])
def test_symbols_and_raised_text_in_powerpoint_97(is_wide):
    runs = [
        ("ÿ 50 ", 0, 0),
        ("m", 1, 0),
        ("g of 10", 0, 0),
        ("n", 0, 30),
        ("+1", 0, 30),
        (" H", 0, 0),
        ("2", 0, -25),
    ]
    assert lines(powerpoint_97(runs, is_wide)) == ["ÿ 50 μg of 10^(n+1) H₂"]


@pytest.mark.parametrize(
    ("places", "order"),
    [
        ({"c": (0, 4), "a": (0, 2), "b": (0, 3)}, "abc"),
        ({"b": (3, 2), "c": (6, 2), "a": (0, 2)}, "abc"),
        ({"a": (0, 2), "b": (0, 3), "c": (3, 2), "d": (3, 3)}, "abcd"),
        ({"a": (0, 2), "b": (3, 2), "c": (0, 3), "d": (3, 3)}, "abcd"),
    ],
)
def test_shapes_come_in_reading_order(places, order):
    slide = (show := pptx.Presentation()).slides.add_slide(show.slide_layouts[5])
    for text, (x, y) in places.items():
        slide.shapes.add_textbox(*map(pptx.util.Inches, (x, y, 2, 1))).text = text
    (title := slide.shapes.title).text = "Steps"
    title.element.getparent().append(title.element)
    assert [line.lstrip("# ") for line in lines(file_of(show))[1:]] == ["Steps", *order]
