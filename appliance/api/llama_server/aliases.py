"""llama-server's other names for routes. A path is rewritten before routing, so all else is the same."""

import re

_WITHOUT_VERSION = re.compile(r"/(models|chat/completions|responses|messages|audio|rerank)(/|$)")
_NEEDLESS_VERSION = re.compile(r"^/v1(?=/(v1|api)/)")  # of a base URL, where the client wants none
_OTHER_NAMES = {
    "/v1/health": "/health",
    "/completions": "/completion",
    "/embeddings": "/embedding",
    "/reranking": "/v1/rerank",
    "/v1/reranking": "/v1/rerank",
}


def usual_path(path: str) -> str:
    path = _NEEDLESS_VERSION.sub("", path)
    return f"/v1{path}" if _WITHOUT_VERSION.match(path) else _OTHER_NAMES.get(path, path)
