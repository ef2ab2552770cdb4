"""Turns a saved web page into Markdown. Nothing that it links to is fetched."""

import re

from appliance.errors import InvalidRequest
from appliance.media.input.contents import Contents, require_length
from appliance.media.input.documents.typography import check_box, name_unknown_symbols

MAX_TAGS = 500_000

_START = re.compile(
    r"(?is)(?:\s|<\?xml[^>]*>|<!--(?:(?!-->).)*+-->)*+<(?:!doctype\s+html|html|head|body)[\s>]"
)
_LEFT_OUT = (
    "It was read as a web page, without its scripts, styles, frames and pictures. "
    "For its source, send it as text."
)


def is_web_page(text: str) -> bool:
    return bool(_START.match(text, 0, 8192))


def require_few_tags(source: str) -> None:
    if source.count("<") - source.count("</") > MAX_TAGS:
        raise InvalidRequest(f"The page has over {MAX_TAGS:,} tags.")


def read_page(source: str, *, is_mail: bool = False) -> Contents:
    from selectolax.lexbor import LexborHTMLParser

    from appliance.media.input.documents.page_markdown import as_markdown

    require_few_tags(source)
    # Parsed as a browser would first, since pages leave many tags unclosed.
    page = LexborHTMLParser(source)
    has_more = page.css_first("script, style, img, svg, iframe, frame, object, embed, canvas, video, audio")
    warnings = [_LEFT_OUT] if has_more and not is_mail else []
    title = node.text(strip=True) if (node := page.css_first("head > title")) and not is_mail else ""
    if is_mail and page.css_first("img[src^='http'], img[src^='data:']"):
        warnings.append("Pictures that are linked from its text were left out.")
    page.strip_tags(["script", "style", "template", "head"])
    for node in page.css(".katex-html"):  # a second copy of a formula
        node.decompose()
    for node in page.css("img" if is_mail else "img[src^='data:']"):
        node.attrs["src"] = ""
    for node in page.css("img[src='']:not([alt]), img[src=''][alt='']"):
        node.decompose()
    for node in page.css("input"):
        kind = (node.attributes.get("type") or "").lower()
        if kind in ("checkbox", "radio"):
            node.replace_with(f" {check_box('checked' in node.attributes)} ")
        elif kind not in ("hidden", "password"):
            node.replace_with(f" {node.attributes.get('value') or ''} ")
    for node in page.css("select"):
        chosen = node.css("option[selected]") or node.css("option")[: "multiple" not in node.attributes]
        node.replace_with(f" {', '.join(option.text(strip=True) for option in chosen)} ")
    if not (page.body and (words := page.body.text(strip=True))):
        return Contents(
            ["" if is_mail else source]
        )  # a script draws all of it, so the source is all there is
    require_length(len(words))
    try:
        text = as_markdown(page.body.html or "")
    except RecursionError:
        text = page.body.text(separator="\n", strip=True)
        warnings.append("Its tags are nested too deeply, so only its words were read.")
    return Contents([(f"Title: {title}\n\n" if title else "") + name_unknown_symbols(text.strip())], warnings)
