"""Asks a SearXNG or DuckDuckGo, and reads its answer."""

import asyncio
from collections.abc import Iterator
from urllib.parse import parse_qs, urlencode, urlsplit

import msgspec

from appliance.errors import InvalidRequest, TooLarge
from appliance.media.input.url_fetcher import Fetcher
from appliance.store.settings import Settings
from appliance.tools.sources.config import DUCKDUCKGO
from appliance.tools.tool import ToolFailure

DUCKDUCKGO_URL = "https://html.duckduckgo.com/html/"
MAX_ANSWER_BYTES = 2 << 20
MAX_TITLE, MAX_SNIPPET, MAX_URL = 150, 400, 500


class _Hit(msgspec.Struct):
    url: str | None = None
    title: str | None = None
    content: str | None = None


class _Answer(msgspec.Struct):
    results: list[_Hit]
    unresponsive_engines: list[object] = []


def _from_searxng(data: bytes) -> list[_Hit]:
    answer = msgspec.json.decode(data, type=_Answer)
    if answer.unresponsive_engines and not answer.results:
        raise InvalidRequest("Its engines did not answer.")
    return answer.results


def _from_duckduckgo(data: bytes) -> Iterator[_Hit]:
    from selectolax.lexbor import LexborHTMLParser

    page = LexborHTMLParser(data.decode(errors="replace"))
    if not page.css_first(".result, .no-results"):
        raise InvalidRequest("It gave no list of results, as when it takes a PC for a robot.")
    for result in page.css(".result:not(.result--ad)"):
        if link := result.css_first("a.result__a"):
            url, snippet = link.attributes.get("href") or "", result.css_first(".result__snippet")
            target = parse_qs(url.partition("?")[2]).get("uddg", [url])[0]  # past its redirect
            yield _Hit(target, link.text(), snippet.text() if snippet else "")


def _is_link(url: str) -> bool:
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    return parts.scheme in ("http", "https") and len(url) <= MAX_URL and url.split() == [url]


async def search(service: str, query: str) -> list[dict[str, str]]:
    """The owner chose the service, so it may be on their own network. Nothing that it redirects to may."""
    if service == DUCKDUCKGO:
        name, url = "DuckDuckGo", f"{DUCKDUCKGO_URL}?{urlencode({'q': query})}"
    else:
        base = service.rstrip("/").removesuffix("/search")
        name, url = "SearXNG", f"{base}/search?{urlencode({'q': query, 'format': 'json'})}"
    own = [] if service == DUCKDUCKGO else [urlsplit(service).hostname or ""]
    try:
        data = await Fetcher(Settings(remote_media=True, remote_media_hosts=own)).fetch(url, MAX_ANSWER_BYTES)
        hits = await asyncio.to_thread(lambda: [*(_from_searxng if own else _from_duckduckgo)(data)])
    except (InvalidRequest, TooLarge, msgspec.DecodeError) as error:
        hint = " Its settings.yml must list json in search.formats." * bool(own and "403" in str(error))
        raise ToolFailure("UNKNOWN_ERROR", f"The search at {name} failed. {error}{hint}") from error
    return [
        {"title": _line(hit.title, MAX_TITLE), "url": hit.url, "snippet": _line(hit.content, MAX_SNIPPET)}
        for hit in hits
        if hit.url and _is_link(hit.url)
    ]


def _line(text: str | None, most: int) -> str:
    return " ".join((text or "").split())[:most]
