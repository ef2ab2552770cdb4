"""OpenDocument, in the markup that LibreOffice writes."""

import pytest

from appliance.errors import InvalidRequest
from appliance.media.input.documents.office.parts import package
from tests.media.input.documents.reading import lines, warnings
from tests.support.inputs.documents import zipped

NAMES = {name: name for name in ("office", "text", "table", "style", "chart", "form")}
NAMES |= {"draw": "drawing", "svg": "svg-compatible"}
DECLARED = " ".join(
    f'xmlns:{key}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for key, name in NAMES.items()
)
STYLES = {"up": 'style:text-position="super 58%"', "down": 'style:text-position="-33% 58%"'}
STYLES |= {"greek": 'style:font-name="Symbol1"', "hidden": 'text:display="none"'}
STYLES |= {"gone": 'style:text-line-through-style="solid"', "unseen": 'table:display="false"'}
STYLES |= {"red": 'style:background-color="#ff0000"'}
FRAME = '<draw:frame><draw:object xlink:href="./Object 1"/></draw:frame>'


def content(body):
    styles = "".join(
        f'<style:style style:name="{name}"><style:text-properties {own}/></style:style>'
        for name, own in STYLES.items()
    )
    return (
        f"<office:document-content {DECLARED} "
        'xmlns:xlink="http://www.w3.org/1999/xlink" xmlns:field="urn:field">'
        '<office:font-face-decls><style:font-face style:name="Symbol1" svg:font-family="Symbol"/>'
        f"</office:font-face-decls><office:automatic-styles>{styles}</office:automatic-styles>"
        f"<office:body>{body}</office:body></office:document-content>"
    )


def cell(text, attributes=""):
    return f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"


def table(*rows, shapes=""):
    listed = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    return f'<table:table table:name="May"><table:shapes>{shapes}</table:shapes>{listed}</table:table>'


def document(kind, body):
    chart = (
        '<office:chart><chart:chart chart:class="chart:scatter">'
        "<chart:title><text:p>Kiln</text:p></chart:title>"
        '<chart:domain table:cell-range-address="local-table.$B$2:.$B$2"/>'
        f"{table(cell('') + cell('Series2') + cell('Gas'), cell('') + cell(815) + cell(37))}"
        "</chart:chart></office:chart>"
    )
    return zipped(
        {
            "mimetype": f"application/vnd.oasis.opendocument.{kind}",
            "content.xml": content(f"<office:{kind}>{body}</office:{kind}>"),
            "Object 1/content.xml": content(chart),
        }
    )


def span(style, text):
    return f'<text:span text:style-name="{style}">{text}</text:span>'


def test_symbols_raised_text_and_form_fields():
    form = '<office:forms><form:form><form:checkbox form:id="a" form:label="Paid"/></form:form>'
    from_word = (
        '<field:fieldmark field:type="vnd.oasis.opendocument.field.FORMCHECKBOX">'
        '<field:param field:name="Checkbox_Checked" field:value="true"/></field:fieldmark>'
    )
    data = document(
        "text",
        f"{form}</office:forms>"
        f"<text:p>10{span('up', 6)} {span('greek', 'm')}g O{span('down', 2)}{span('hidden', 9)}</text:p>"
        f'<text:p>{from_word} Wrap <draw:control draw:control="a"/></text:p>',
    )
    assert lines(data) == ["10⁶ μg O₂", "[x] Wrap [ ] Paid"]
    assert warnings(data) == "Its hidden text was left out."


def test_a_sheets_name_loss_and_merged_cell():
    first = cell("Hall", 'table:number-rows-spanned="2"') + cell("310.00", 'office:value="310"')
    second = "<table:covered-table-cell/>" + cell("420.00", 'office:value="-420"')
    assert lines(document("spreadsheet", table(first, second))) == [
        "## May",
        "| Hall | 310.00 |",
        "| Hall (merged) | -420.00 |",
    ]


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("text", f"<text:p>{FRAME}</text:p>"),
        ("text", FRAME),  # anchored to a page
        ("spreadsheet", table(cell("a"), shapes=FRAME)),
        ("presentation", f"<draw:page>{FRAME}</draw:page>"),
    ],
)
def test_a_chart(kind, body):
    assert lines(document(kind, body))[-3:] == ["[Chart: scatter] Kiln", "| x | Gas |", "| 815 | 37 |"]


def test_a_sheets_repeated_hidden_and_struck_cells():
    columns = (
        '<table:table-column table:default-cell-style-name="gone"/>'
        '<table:table-column table:visibility="collapse"/>'
    )
    link = '<text:a xlink:href="https://example.com/">a<text:s/>b</text:a>'
    rows = [
        ('table:number-rows-repeated="2"', cell(1) + cell(1, 'table:number-columns-repeated="2"')),
        ('table:visibility="filter"', cell("filtered")),
        ("", '<table:table-cell office:value="5"/><table:table-cell/>' + cell(link)),
        ('table:number-rows-repeated="1048000"', '<table:table-cell table:number-columns-repeated="16384"/>'),
    ]
    listed = "".join(f"<table:table-row {own}>{cells}</table:table-row>" for own, cells in rows)
    secret = table(cell("x")).replace('"May"', '"Pay" table:style-name="unseen"')
    data = document("spreadsheet", f'<table:table table:name="May">{columns}{listed}</table:table>{secret}')
    assert lines(data) == ["## May", *["| ~~1~~ | 1 |"] * 2, "| 5 | [a b](https://example.com/) |"]
    assert "rows or columns of May" in warnings(data) and "hidden sheet Pay" in warnings(data)


def test_a_sheet_may_be_longer_than_markup_that_is_parsed_whole(monkeypatch):
    monkeypatch.setattr(package, "MAX_MARKUP_BYTES", 100_000)
    assert lines(document("spreadsheet", table(*map(cell, range(3000)))))[-1] == "| 2999 |"


def test_a_cell_that_is_repeated_past_the_limit_is_refused():
    with pytest.raises(InvalidRequest, match="characters"):
        lines(document("spreadsheet", table(cell("a", 'table:number-columns-repeated="999999999999"'))))


def test_a_cells_colour():
    rows = cell("Who") + cell("Mon"), cell("Al") + '<table:table-cell table:style-name="red"/>', cell("Bo")
    assert lines(document("spreadsheet", table(*rows)))[2:] == ["| Al | [red cell] |", "| Bo |  |"]


def test_a_slides_shapes_come_in_reading_order():
    frames = "".join(
        f'<draw:frame svg:x="1cm" svg:y="{y}" svg:width="9cm" svg:height="1cm">'
        f"<draw:text-box><text:p>{text}</text:p></draw:text-box></draw:frame>"
        for text, y in (("Then", "2in"), ("First", "3cm"))
    )
    assert lines(document("presentation", f"<draw:page>{frames}</draw:page>"))[1:] == ["First", "Then"]
