"""Finds what a `$ref` means, within its own schema. Nothing is ever fetched.

Real schemas mix the drafts' ways to name a part, and are often malformed, so this takes any of them.
"""

import contextlib
from typing import Any
from urllib.parse import unquote, urljoin

from appliance.chat.conversation import Schema


class References:
    def __init__(self, root: Schema) -> None:
        self._root = root
        self._named: dict[tuple[str, str], Schema] = {("", ""): root}  # by address and anchor
        self._bases: dict[int, str] = {}
        self._index(root, "")

    def _index(self, node: Any, base: str) -> None:
        if isinstance(node, dict):
            if isinstance(name := node.get("$id", node.get("id")), str):
                base, anchor = _split(base, name)
                self._named.setdefault((base, anchor), node)
            for keyword in ("$anchor", "$dynamicAnchor"):
                if isinstance(node.get(keyword), str):
                    self._named.setdefault((base, node[keyword]), node)
            self._bases[id(node)] = base
        for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
            self._index(child, base)

    def target(self, holder: Schema, reference: str) -> Schema | bool | None:
        # Many who name a part do not mean to change what references inside it are relative to.
        for base in (self._bases[id(holder)], self._bases[id(self._root)], ""):
            address, fragment = _split(base, reference)
            found = self._named.get((address, fragment))
            if found is None and fragment.startswith("/"):
                found = _follow(self._named.get((address, "")), fragment)
            if isinstance(found, dict | bool):
                return found
        return None


def _split(base: str, reference: str) -> tuple[str, str]:
    address, _, fragment = reference.partition("#")
    with contextlib.suppress(ValueError):
        address = urljoin(base, address)
    return address, unquote(fragment)


def _follow(node: Any, pointer: str) -> Any:
    for step in pointer.split("/")[1:]:
        if isinstance(node, list):
            node = {str(index): item for index, item in enumerate(node)}
        node = node.get(step.replace("~1", "/").replace("~0", "~")) if isinstance(node, dict) else None
    return node
