"""Turns Markdown that nobody vouches for into HTML for the page.

markdown-it writes any HTML in it as text, and nh3 then keeps only what is listed here. A link's address goes
in `data-url`, since a browser may connect to an `href` as soon as a finger touches it.
"""

import itertools
import re
import time
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import nh3
from markdown_it import MarkdownIt
from markdown_it.renderer import RendererHTML
from markdown_it.rules_block import StateBlock
from markdown_it.rules_inline import StateInline
from markdown_it.token import Token
from markdown_it.utils import EnvType, OptionsDict

from appliance.api.page.highlighting import CLASSES, highlighted
from appliance.media.assets import LINK

# Of the processor, for one request. A few kilobytes can spell a table of millions of cells.
MAX_SECONDS = 1.0
MAX_TOKENS = 50_000

Block = tuple[int, str]  # its first line, and its HTML


class _TooCostly(Exception):
    pass


def _check_cost(state: StateBlock | StateInline, *_: Any) -> bool:
    if len(state.tokens) > MAX_TOKENS or time.thread_time() > state.env["deadline"]:
        raise _TooCostly
    return False


def _anchor(url: object) -> str:
    return f'<a href="#" data-url="{escape(str(url))}">'


class _Renderer(RendererHTML):
    def link_open(self, tokens: Sequence[Token], idx: int, options: OptionsDict, env: EnvType) -> str:
        return _anchor(tokens[idx].attrs["href"])

    def image(self, tokens: Sequence[Token], idx: int, options: OptionsDict, env: EnvType) -> str:
        source = str(tokens[idx].attrs["src"])
        words = escape(self.renderInlineAsText(tokens[idx].children, options, env))
        if asset := LINK.search(source):  # from this server, whichever host the link names
            return f'<img src="/assets/{asset[1]}" alt="{words or "A picture"}">'
        return f"{_anchor(source)}Picture: {words or escape(source)}</a>"

    def fence(self, tokens: Sequence[Token], idx: int, options: OptionsDict, env: EnvType) -> str:
        token = tokens[idx]
        start, end = token.map or (0, 0)
        # While it streams it comes again and again, and colouring it each time would slow the engine.
        is_closed = end - start == token.content.removesuffix("\n").count("\n") + 3
        language = "".join(token.info.lower().split()[:1]) if is_closed else ""
        # Half of the time is kept for the texts that follow.
        code = highlighted(token.content, language, env["deadline"] - MAX_SECONDS / 2)
        return f"<pre><code>{code}</code></pre>"

    def th_open(self, tokens: Sequence[Token], idx: int, options: OptionsDict, env: EnvType) -> str:
        side = str(tokens[idx].attrs.get("style", "")).removeprefix("text-align:")  # the policy bars styles
        return f'<{tokens[idx].tag} class="{side}">' if side else f"<{tokens[idx].tag}>"

    td_open = th_open


class _Parser(MarkdownIt):
    def validateLink(self, url: str) -> bool:
        return bool(re.match(r"https?://|mailto:", url, re.IGNORECASE) or LINK.fullmatch(url))


# Without references, a block means the same wherever it stands, so a reply can be rendered in parts.
_PARSER = _Parser("gfm-like", {"html": False, "breaks": True}, renderer_cls=_Renderer).disable("reference")
_PARSER.block.ruler.before("table", "cost", _check_cost)
_PARSER.inline.ruler.before("text", "cost", _check_cost)
if _PARSER.linkify:
    _PARSER.linkify.set({"fuzzy_link": False})  # main.py and README.md are not sites


def _kept_value(tag: str, name: str, value: str) -> str | None:
    if name == "src":
        return value if LINK.fullmatch(value) else None
    return "#" if name == "href" else value


_SIDES = {"left", "center", "right"}
_CLEANER = nh3.Cleaner(
    tags={
        *("p", "br", "hr", "blockquote", "pre", "code", "span", "em", "strong", "s", "a", "img"),
        *("h1", "h2", "h3", "h4", "h5", "h6", "ul", "ol", "li", "table", "thead", "tbody", "tr", "th", "td"),
    },
    attributes={"*": set(), "a": {"href", "data-url"}, "img": {"src", "alt"}, "ol": {"start"}},
    allowed_classes={"span": CLASSES, "th": _SIDES, "td": _SIDES},
    attribute_filter=_kept_value,
    link_rel=None,
)


def sanitized(html: str) -> str:
    return _CLEANER.clean(html)


def _blocks(text: str, env: EnvType) -> Iterator[Block]:
    tokens = _PARSER.parse(text, env)
    starts = [(index, token.map[0]) for index, token in enumerate(tokens) if token.level == 0 and token.map]
    for (start, line), (end, _) in itertools.pairwise([*starts, (len(tokens), 0)]):
        yield line, sanitized(_PARSER.renderer.render(tokens[start:end], _PARSER.options, env))


def render_all(texts: list[str]) -> Iterator[list[Block]]:
    """A text that costs too much is shown as it was written."""
    env = {"deadline": time.thread_time() + MAX_SECONDS}
    for text in texts:
        try:
            yield list(_blocks(text, env))
        except _TooCostly:
            yield [(0, "<p>" + escape(text).replace("\n", "<br>") + "</p>")]
