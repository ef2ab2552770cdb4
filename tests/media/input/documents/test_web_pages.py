"""Pages and books read as a browser shows them."""

import pytest

from appliance.errors import InvalidRequest
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.web_pages import MAX_TAGS
from tests.media.input.documents.reading import TUESDAY, lines, warnings
from tests.support.inputs import documents

PAGES = {
    "<table><tr><th>Day<th>Room<th>Fee<tr><td>Monday<td rowspan=2>Hall<td>40<tr><td>Tuesday<td>55</table>": [
        "| Day | Room | Fee |",
        "| Monday | Hall | 40 |",
        TUESDAY,
    ],
    "<table><caption>Rain</caption>"
    "<tfoot><tr><td>Sum<td>3<td>4<thead><tr><th rowspan=9>Town<th colspan=2>2025"
    "<tbody><tr><td>Ely<td>1<td><b>a|b</b></table>": [
        "Rain",
        "| Town | 2025 | 2025 (merged) |",
        r"| Ely | 1 | **a\|b** |",
        "| Sum | 3 | 4 |",
    ],
    "<table><tr><td><h1>Bill</h1><td><table><tr><td>Tea<td>3</table></table>": ["# Bill", "| Tea | 3 |"],
    "10<sup>6</sup> H<sub>2</sub>O m<span style='vertical-align: super'>3</span> 2*3": ["10⁶ H₂O m³ 2*3"],
    "50 <font face=Symbol>m<font face=Arial>g</font></font> <span style='font-family:Wingdings'>J</span>": [
        "50 μg ☺"
    ],
    "<ol type=a start=3><li>x<li value=7>y</ol>"
    "<ol reversed style='list-style-type: upper-roman'><li>p<li>q</ol>": [*["c. x", "g. y", "II. p", "I. q"]],
    "<math><mfrac><mn>1</mn><msup><mi>x</mi><mn>2</mn></msup></mfrac></math>": [r"$\frac{1}{x^{2}}$"],
    "<strike>50</strike> <span style='text-decoration: line-through'>45</span> 40": ["~~50~~ ~~45~~ 40"],
    "<table><tr style='text-decoration:line-through'><td>a<td>1<tr><td><p>1<p>200<td>3<br>4</table>": [
        "| ~~a~~ | ~~1~~ |",
        "| 1<br>200 | 3<br>4 |",
    ],
    "<style>/* x */ .a, p .b {vertical-align: super} .c {font-family: Symbol} 5. {vertical-align: sub}"
    "@media print {.d {vertical-align: sub}}</style>"
    "10<span class=a>6</span> <span class=c>m</span>g <span class=d>2</span>": ["10⁶ μg 2"],
    "<i hidden>Late</i><span style='display: none'>Off</span>On": ["On"],
    "<div hidden>All of it</div>": ["All of it"],
    "<center>1</center><center>2</center><span style='display:block'>3</span>4<button>5</button>6": [
        *["1", "2", "3", "4 5 6"]
    ],
    "<ul><li data-marker=9.>a</ul>": ["- a"],
    "<del>30</del> <ins>45</ins> <textarea>Soon</textarea>": ["~~30~~ 45 Soon"],
}


@pytest.mark.parametrize("body", PAGES)
def test_a_page(body):
    assert lines(f"<!doctype html>{body}".encode()) == PAGES[body]


def test_a_page_past_the_limit_is_refused():
    with pytest.raises(InvalidRequest, match="tags"):
        read_document(b"<html>" + b"<p>" * MAX_TAGS)


def test_a_books_raised_text():
    change = {"b.xhtml": lambda page: page.replace("rose", 'rose 10<sup class="a"><i>3</i></sup>')}
    assert "Sales rose 10³." in lines(documents.edited(documents.epub(), change))


def test_hidden_text_is_named():
    assert warnings(b"<html><i hidden>Late</i>On") == "Its hidden text was left out."


@pytest.mark.parametrize("saved_as", ["iso-8859-15", "utf-8"])
def test_a_declared_encoding_counts_unless_the_page_was_saved_anew(saved_as):
    data = '<html><meta http-equiv="Content-Type" content="text/html; charset=ISO-8859-15">5 €'.encode(
        saved_as
    )
    assert (lines(data), warnings(data)) == (["5 €"], "")


def test_a_page_that_wrongly_declares_wide_characters():
    assert lines("<html><meta charset=utf-16>Déjà vu à Noël".encode("cp1252")) == ["Déjà vu à Noël"]


def test_a_stray_byte_spoils_only_itself():
    data = "<html><meta charset=utf-8>50 µg".encode() + b"\xa0"
    assert lines(data) == ["50 µg\ufffd"] and "do not fit" in warnings(data)


def test_a_cells_colour():
    page = b"""<html><table><tr bgcolor=navy><th>Who<th>Mon<tr><td>Al<td bgcolor=red>
    <tr><td style="background:none">Bo<td style="background-color: rgb(0, 200, 0)">Late</table>"""
    assert lines(page) == ["| Who | Mon |", "| Al | [red cell] |", "| Bo | Late [green cell] |"]
