"""Turns a saved web page into Markdown. Nothing that it links to is fetched."""

import re

from appliance.media.input.contents import Contents, require_length

_START = re.compile(
    r"(?is)(?:\s|<\?xml[^>]*>|<!--(?:(?!-->).)*+-->)*+<(?:!doctype\s+html|html|head|body)[\s>]"
)
_LEFT_OUT = (
    "It was read as a web page, without its scripts, styles and pictures. For its source, send it as text."
)


def is_web_page(text: str) -> bool:
    return bool(_START.match(text, 0, 8192))


def as_markdown(source: str) -> Contents:
    from markdownify import markdownify
    from selectolax.lexbor import LexborHTMLParser

    # Parsed as a browser would first, since pages leave many tags unclosed.
    page = LexborHTMLParser(source)
    warnings = [_LEFT_OUT] if page.css_first("script, style, img, svg") else []
    title = node.text(strip=True) if (node := page.css_first("head > title")) else ""
    page.strip_tags(["script", "style", "template", "head"])
    for node in page.css("img[src^='data:']"):
        node.attrs["src"] = ""
    for node in page.css("input"):
        kind = (node.attributes.get("type") or "").lower()
        if kind in ("checkbox", "radio"):
            node.replace_with(" [x] " if "checked" in node.attributes else " [ ] ")
        elif kind not in ("hidden", "password"):
            node.replace_with(f" {node.attributes.get('value') or ''} ")
    for node in page.css("select"):
        chosen = node.css("option[selected]") or node.css("option")[:1]
        node.replace_with(f" {', '.join(option.text(strip=True) for option in chosen)} ")
    for cell in page.css("td, th"):
        for node in [each for each in cell.iter(include_text=True) if "|" in (each.text_content or "")]:
            node.replace_with((node.text_content or "").replace("|", "\\|"))
    if not (page.body and (words := page.body.text(strip=True))):
        return Contents([source])  # a script draws all of it, so the source is all there is
    require_length(len(words))
    try:
        text = markdownify(
            page.body.html or "",
            heading_style="atx",
            bullets="-",
            escape_underscores=False,
            table_infer_header=True,
        )
    except RecursionError:
        text = page.body.text(separator="\n", strip=True)
        warnings.append("Its tags are nested too deeply, so only its words were read.")
    return Contents([(f"Title: {title}\n\n" if title else "") + text.strip()], warnings)
