"""Takes from a fetched file what a model should read. This runs in a child process, as its readers do."""

import re

from appliance.errors import InvalidRequest
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.plain_text import read_text
from appliance.media.input.documents.web_pages import (
    declared_charset,
    is_web_page,
    read_page,
    require_few_tags,
)
from appliance.tools.routing.word_index import WordIndex

MAX_CHARACTERS = 10_000
_PASSAGE = 1000
_AROUND = "script, style, template, noscript, svg, img, nav, body > header, body > footer, [role=navigation]"


def _page_text(source: str) -> str:
    """Without menus and the addresses of links, which would be most of its tokens."""
    from selectolax.lexbor import LexborHTMLParser

    require_few_tags(source)
    page = LexborHTMLParser(source)
    for node in reversed(page.css(_AROUND)):  # inner ones first
        node.decompose()
    for link in page.css("a[href]"):
        del link.attrs["href"]
    main = page.css_first("main, [role=main]")
    if not (body := main if main and main.text(strip=True) else page.body) or not body.text(strip=True):
        raise InvalidRequest("The page has no text until its scripts run, and they are not run here.")
    title = head.html if (head := page.css_first("head > title")) else ""
    return "".join(map(str, read_page(f"<html><head>{title}</head>{body.html}").parts))


def read_article(data: bytes, wanted: str) -> str:
    """Of a long one, the passages that best match `wanted`, or else its beginning."""
    if is_web_page(data[:8192].decode(errors="ignore").removeprefix("\ufeff")):
        text = _page_text(read_text(data, declared_charset(data))[0])
    else:
        contents = read_document(data)
        if not contents.has_text:
            raise InvalidRequest("The file has only pictures of its pages.")
        text = "".join(part for part in contents.parts if isinstance(part, str))
    if len(text) <= MAX_CHARACTERS:
        return text
    passages = re.findall(rf"(?s).{{{_PASSAGE // 2},{_PASSAGE}}}\n|.{{1,{_PASSAGE}}}", text)
    if not (wanted and (ranked := WordIndex([("", each) for each in passages]).search(wanted))):
        rest = len(text) - MAX_CHARACTERS
        return f"[{rest} more characters follow this. Search them with look_for.]\n{text[:MAX_CHARACTERS]}"
    best = [passages[at] for at, _ in ranked[: MAX_CHARACTERS // _PASSAGE]]
    return "\n[...]\n".join(["[Passages of a long text, the best match first]", *best])
