"""Serves the page's own files, which hold no secret and need no key."""

import functools
from pathlib import Path

from litestar import Response, get
from litestar.params import FromPath

from appliance.api.http.routes import PUBLIC, ApiRequest
from appliance.errors import NotFound

FOLDER = Path(__file__).with_name("static")
# Not `mimetypes`: Windows' registry may call a script plain text, which a browser refuses to run.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    *("script-src 'self'", "style-src 'self'", "connect-src 'self'", "media-src 'self'"),
    "img-src 'self' data:",  # attached photos
    *("base-uri 'none'", "form-action 'none'", "frame-ancestors 'none'"),
    *("require-trusted-types-for 'script'", "trusted-types markdown"),
)
_HEADERS = {
    "content-security-policy": "; ".join(_POLICY),
    "x-content-type-options": "nosniff",
    "x-dns-prefetch-control": "off",
    "referrer-policy": "no-referrer",
    "cache-control": "no-cache",  # or an upgrade would mix old files with new
    "vary": "accept",
}


@functools.cache
def _contents() -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in FOLDER.iterdir() if path.suffix in _TYPES}


def page_file(name: str) -> Response[bytes]:
    if name not in _contents():
        raise NotFound("The page has no such file.")
    return Response(_contents()[name], media_type=_TYPES[Path(name).suffix], headers=_HEADERS)


def is_from_browser(request: ApiRequest) -> bool:
    """Every browser names both types when it opens an address. Java's own client names only the first."""
    accepted = request.headers.get("accept", "")
    return "text/html" in accepted and "application/xhtml+xml" in accepted


@get("/", media_type="text/plain", operation_id="ollama_root", opt={PUBLIC: True})
async def root(request: ApiRequest) -> Response[bytes]:
    """For a browser, the chat page. Otherwise the very words that Ollama's clients look for. Needs no key."""
    if is_from_browser(request):
        return page_file("index.html")
    return Response(b"Ollama is running", media_type="text/plain", headers={"vary": "accept"})


@get("/page/{name:str}", opt={PUBLIC: True, "reply": None})
async def get_page_file(name: FromPath[str]) -> Response[bytes]:
    """A script, style sheet or icon of the chat page. Needs no key."""
    return page_file(name)
