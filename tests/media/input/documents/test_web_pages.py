"""Pages and books read as a browser shows them."""

import pytest

from appliance.errors import InvalidRequest
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.web_pages import MAX_TAGS
from tests.media.input.documents.reading import TUESDAY, lines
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
