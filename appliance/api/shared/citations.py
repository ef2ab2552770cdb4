"""The web pages that a turn's tools found, and the places where its text links to them."""

import re
from typing import Any


class Citations:
    def __init__(self) -> None:
        self._titles: dict[str, str] = {}

    def take(self, result: dict[str, Any]) -> None:
        for source in result.get("sources", ()):
            self._titles.setdefault(source["url"], source["title"])

    def within(self, text: str) -> list[dict[str, Any]]:
        if not self._titles:
            return []
        links = "|".join(map(re.escape, sorted(self._titles, key=len, reverse=True)))
        return [
            {
                "url": link[0],
                "title": self._titles[link[0]],
                "start_index": link.start(),
                "end_index": link.end(),
            }
            for link in re.finditer(rf"(?:{links})(?!/?[\w-])", text, re.ASCII)
        ]
