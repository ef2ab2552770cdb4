"""Where one turn may go on the web.

A page can tell a model to put private text in a link, and opening that link would send it. So a link is
opened only as a person or a search gave it, and never as the model or a page wrote it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from appliance.chat.conversation import Message

SEARCH, FETCH = "web_search", "web_fetch"
USED_UP = "This tool cannot be used again in this turn."
_LINK = "Link: "


def _within(url: str, domain: str) -> bool:
    """A domain includes its subdomains, and may have a path."""
    parts, (host, _, path) = urlsplit(url), re.sub(r"^https?://", "", domain).partition("/")
    is_host = f".{parts.hostname or ''}".rstrip(".").endswith(f".{host.lower().removeprefix('*.')}")
    return is_host and parts.path.startswith(f"/{path}" if path else "")


@dataclass(frozen=True)
class WebLimits:
    """What a request that names a web tool asks of it."""

    param: str  # where it does so
    allowed: Sequence[str] = ()  # domains
    blocked: Sequence[str] = ()
    max_uses: int | None = None
    opens_pages: bool = False  # a search may go on to read them, if the owner allows that

    def admits(self, url: str) -> bool:
        allowed = not self.allowed or any(_within(url, domain) for domain in self.allowed)
        return allowed and not any(_within(url, domain) for domain in self.blocked)


def listed_results(results: Sequence[dict[str, str]]) -> str:
    """As the model reads them. No field has a line break, so none can pass for a link."""
    fields = ([" ".join(each[name].split()) for name in ("title", "url", "snippet")] for each in results)
    entries = [f"Title: {title}\n{_LINK}{url}\nText: {snippet}" for title, url, snippet in fields]
    return "\n\n".join(entries) or "Nothing was found."


@dataclass
class Browsing:
    asked: Mapping[str, WebLimits] = field(default_factory=dict)  # by tool
    messages: Sequence[Message] = ()
    found: set[str] = field(default_factory=set)  # by this turn's searches
    uses: list[str] = field(default_factory=list)

    def limits(self, tool: str) -> WebLimits:
        return self.asked.get(tool) or self.asked.get(SEARCH) or WebLimits("")

    def was_given(self, url: str) -> bool:
        """People leave out the scheme, and end a sentence after a link."""
        host, rest = re.findall(r"(?s)(?:https?://)?([^/?]*)(.*)", url.partition("#")[0])[0]
        bare = rf"(?i:{re.escape(host)}){re.escape(rest.removesuffix('/'))}/?"
        start, end = r"(?:(?i:https?://)|(?<![\w.@/%=-]))", r"(?![-./?&=%:_~+@,;!]{0,9}[A-Za-z0-9])"
        whole = re.compile(start + bare + end)
        searches = {call.id for message in self.messages for call in message.calls if call.name == SEARCH}
        given = [*self.found]
        for message in self.messages:
            if message.role in ("user", "system"):
                given.append(message.text)
            elif message.role == "tool" and message.tool_call_id in searches:
                given += re.findall(rf"(?m)^{_LINK}(.*)", message.text)
        return bool(host) and any(map(whole.search, given))
