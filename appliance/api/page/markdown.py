"""POST /app/markdown"""

from typing import Annotated

from msgspec import Meta, Struct

from appliance.api.http.body import read_body
from appliance.api.http.routes import ApiRequest, action
from appliance.errors import TooLarge
from appliance.system.lanes import Threads

MAX_TEXTS = 100
MAX_CHARACTERS = 100_000
_RENDERING = Threads("markdown", size=2)


class MarkdownRequest(Struct):
    texts: Annotated[list[str], Meta(max_length=MAX_TEXTS)]


class HtmlBlock(Struct):
    line: int  # where it starts, from 0
    html: str


class RenderedMarkdown(Struct):
    texts: list[list[HtmlBlock]]


def _render(texts: list[str]) -> RenderedMarkdown:
    from appliance.api.page.rendering import render_all  # most servers never need its libraries

    return RenderedMarkdown([[HtmlBlock(*block) for block in blocks] for blocks in render_all(texts)])


@action("/app/markdown", guests=True, storage=True, body=MarkdownRequest)
async def render_markdown(request: ApiRequest) -> RenderedMarkdown:
    """Each text as blocks of HTML that can run nothing, and fetch nothing but this server's assets."""
    body = await read_body(request, MarkdownRequest)
    if sum(map(len, body.texts)) > MAX_CHARACTERS:
        raise TooLarge(f"The texts have over {MAX_CHARACTERS:,} characters in all.", param="texts")
    return await _RENDERING.call(_render, body.texts)
