"""POST /app/markdown"""

import time
from html.parser import HTMLParser

import pytest

from appliance.api.page import rendering
from tests.page import hostile

ASSET = f"/assets/{'a' * 32}.png"


def html_of(text):
    return "".join(html for _, html in next(rendering.render_all([text])))


def tags_in(html):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(html)
    return found


def test_each_text_comes_back_as_blocks_with_their_lines(server):
    texts = ["# Hi\r\n\r\none\ntwo\n\n3. *a*\n\n4. b\n---", ""]
    first, second = server.http.post("/app/markdown", json={"texts": texts}).json()["texts"]
    assert [(block["line"], block["html"].replace("\n", "")) for block in first] == [
        (0, "<h1>Hi</h1>"),
        (2, "<p>one<br>two</p>"),
        (5, '<ol start="3"><li><p><em>a</em></p></li><li><p>b</p></li></ol>'),
        (8, "<hr>"),
    ]
    assert second == []


def test_it_needs_a_key_and_has_limits(server):
    def status(texts, **headers):
        return server.http.post("/app/markdown", json={"texts": texts}, headers=headers).status_code

    assert status(["a"], authorization="") == 401
    assert (status(["a" * 50_000, "a" * 50_001]), status([""] * 101), status("a")) == (413, 400, 400)


def test_code_is_coloured_and_tables_are_aligned():
    assert '<span class="keyword">def</span> <span class="name">f</span>(a&lt;b)' in html_of(
        "```Python\ndef f(a<b)\n```"
    )
    assert html_of("```python\ndef f\n") == "<pre><code>def f\n</code></pre>"  # until it is closed
    assert html_of("```unheard-of\n\n  x\n```") == "<pre><code>\n  x\n</code></pre>"
    assert '<td class="right">1</td>' in html_of("| n |\n|--:|\n| 1 |")


def test_only_our_assets_are_pictures():
    assert tags_in(html_of(f"![a cat](http://another-name:8000{ASSET})"))[1] == (
        "img",
        {"src": ASSET, "alt": "a cat"},
    )
    link = '<p><a href="#" data-url="http://127.0.0.1:1/c.png">Picture: a cat</a></p>\n'
    assert html_of("![a cat](http://127.0.0.1:1/c.png)") == link


def test_html_and_file_names_stay_text():
    assert html_of("<b>main.py</b>") == "<p>&lt;b&gt;main.py&lt;/b&gt;</p>\n"


@pytest.mark.parametrize("to_html", [html_of, rendering.sanitized], ids=["both", "the sanitizer alone"])
def test_hostile_text_can_neither_run_nor_fetch(to_html):
    for reply in hostile.replies("http://127.0.0.1:1"):
        for tag, attributes in tags_in(to_html(reply)):
            assert tag in {
                "p",
                "a",
                "img",
                "pre",
                "code",
                "span",
                "table",
                "thead",
                "tbody",
                "tr",
                "th",
                "td",
            }
            assert attributes.keys() <= {"href", "data-url", "src", "alt", "class"}
            assert attributes.get("href", "#") == "#"
            assert attributes.get("data-url", "http:").startswith("http:")
            assert attributes.get("src", ASSET).replace("0", "a") == ASSET


@pytest.mark.parametrize(
    "text",
    [("|a" * 250 + "\n" + "|-" * 250 + "\n" + "b\n" * 250 + "\n") * 60, "![" * 50_000],
    ids=["cells", "brackets"],
)
def test_costly_text_is_shown_as_written(text, monkeypatch):
    monkeypatch.setattr(rendering, "MAX_SECONDS", 0.02)
    started = time.thread_time()
    html = html_of(text)
    assert time.thread_time() - started < 3
    assert html == "<p>" + text.replace("\n", "<br>") + "</p>"
