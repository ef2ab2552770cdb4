"""Turns a saved web page into Markdown. Nothing that it links to is fetched."""

import contextlib
import re

from selectolax.lexbor import LexborHTMLParser, SelectolaxError

from appliance.errors import InvalidRequest
from appliance.media.input.contents import MAX_CHARACTERS, Contents, require_length
from appliance.media.input.documents.plain_text import read_text
from appliance.media.input.documents.typography import check_box, name_unknown_symbols

MAX_TAGS = 500_000
_MAX_RULES = 100  # each takes a search of the page
_HEAD = 8192

_START = re.compile(
    r"(?is)(?:\s|<\?xml[^>]*>|<!--(?:(?!-->).)*+-->)*+<(?:!doctype\s+html|html|head|body)[\s>]"
)
_MEANINGFUL = re.compile(
    r"(?i)vertical-align:\s*su(?:per|b)|text-decoration[\w-]*:\s*line-through"
    r"|(?<![\w-])font-family:\s*[\"']?(?:symbol|w(?:ing|eb)dings)[^;]*"
)
_LEFT_OUT = (
    "It was read as a web page, without its scripts, styles, frames and pictures. "
    "For its source, send it as text."
)


def is_web_page(text: str) -> bool:
    return bool(_START.match(text, 0, _HEAD))


def require_few_tags(source: str) -> None:
    if source.count("<") - source.count("</") > MAX_TAGS:
        raise InvalidRequest(f"The page has over {MAX_TAGS:,} tags.")


def declared_charset(page: bytes) -> str | None:
    from bs4.dammit import EncodingDetector

    name = EncodingDetector.find_declared_encoding(page[:_HEAD], True, search_entire_document=True)
    return None if name and name.startswith(("utf-16", "utf-32")) else name  # it could not have been read so


def read_page_or_text(data: bytes) -> Contents:
    is_page = is_web_page(data[:_HEAD].decode("ascii", "ignore"))
    if not is_page and len(data) > 4 * MAX_CHARACTERS:  # however it is encoded
        read_text(data[:_HEAD])  # which refuses what is no text at all
        require_length(len(data))
    text, warnings = read_text(data, declared_charset(data) if is_page else None)
    contents = read_page(text) if is_web_page(text) else Contents([text])
    contents.warnings += warnings
    return contents


def _apply_style_sheets(page: LexborHTMLParser) -> None:
    """Only what changes the meaning of a text. Word processors export that as classes."""
    sheets = re.sub(r"(?s)/\*.*?(?:\*/|\Z)|<!--", "", "".join(node.text() for node in page.css("style")))
    blocks = (block.rpartition("{") for block in sheets.split("}"))
    rules = [
        (selector, ";".join(found))
        for selectors, _, declarations in blocks
        if "{" not in selectors and (found := _MEANINGFUL.findall(declarations))
        for selector in map(str.strip, selectors.rpartition(";")[2].split(","))
        if re.fullmatch(r"[\w.# >-]+", selector)
    ]
    for selector, style in rules[:_MAX_RULES]:
        with contextlib.suppress(SelectolaxError):
            for node in page.css(selector):
                node.attrs["style"] = f"{node.attributes.get('style') or ''};{style}"


def read_page(source: str, *, is_mail: bool = False) -> Contents:
    from appliance.media.input.documents.page_markdown import as_markdown

    require_few_tags(source)
    # Parsed as a browser would first, since pages leave many tags unclosed.
    page = LexborHTMLParser(source)
    has_more = page.css_first("script, style, img, svg, iframe, frame, object, embed, canvas, video, audio")
    warnings = [_LEFT_OUT] if has_more and not is_mail else []
    title = node.text(strip=True) if (node := page.css_first("head > title")) and not is_mail else ""
    if is_mail and page.css_first("img[src^='http'], img[src^='data:']"):
        warnings.append("Pictures that are linked from its text were left out.")
    _apply_style_sheets(page)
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
        # A script draws all of it, so the source is all there is.
        return Contents([""], warnings) if is_mail else Contents([source])
    require_length(len(words))
    try:
        text = as_markdown(page.body.html or "", warnings)
    except RecursionError:
        text = page.body.text(separator="\n", strip=True)
        warnings.append("Its tags are nested too deeply, so only its words were read.")
    return Contents([(f"Title: {title}\n\n" if title else "") + name_unknown_symbols(text.strip())], warnings)
