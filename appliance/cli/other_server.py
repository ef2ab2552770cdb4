"""Finds another machine's server, and gets a key for it."""

import getpass
import hashlib
import re
import socket
from pathlib import Path

from appliance.access.callers import environment_key
from appliance.cli.connection import Server, base_url, connect, raise_for_error
from appliance.errors import ApplianceError
from appliance.store.home import Home, write_private

_CODE = re.compile(r"[0-9A-Za-z]{4}[- ]?[0-9A-Za-z]{4}")


def discover() -> str:
    """The URL of a shared server. Where there are several, the user chooses."""
    from appliance.service.lan.server_search import find_shared

    print("Looking for a shared server ...", flush=True)
    if not (found := find_shared()):
        raise ApplianceError(
            "No shared server answered. Press F7 in its app, or run `appliance share` there."
            " If the network blocks mDNS, pass its address as --url."
        )
    if len(found) == 1:
        print(f"Found {found[0].name} at {found[0].url}.")
        return found[0].url
    choices = {str(number): each for number, each in enumerate(found, 1)}
    for number, each in choices.items():
        print(f"{number}. {each.name} at {each.url}")
    if not (chosen := choices.get(input("Which one? ").strip())):
        raise ApplianceError(f"Choose a number from 1 to {len(found)}.")
    return chosen.url


def _key_file(home: Home, url: str) -> Path:
    return home.root / "paired" / f"{hashlib.sha256(url.encode()).hexdigest()[:16]}.key"


def _kept_key(home: Home, url: str) -> str:
    return path.read_text("ascii", "ignore").strip() if (path := _key_file(home, url)).exists() else ""


def _is_accepted(server: Server) -> bool:
    with connect(server) as client:
        return client.get("/v1/models").status_code != 401


def _pair(home: Home, url: str, code: str) -> Server:
    body = {"code": code, "name": socket.gethostname(), "key": _kept_key(home, url)}
    with connect(Server(url, "none", verify=True)) as client:
        raise_for_error(response := client.post("/pair", json=body))
    try:
        key = str(response.json()["key"])
    except (ValueError, KeyError, TypeError):
        raise ApplianceError(f"{url} sent no key. Is it an appliance?") from None
    home.folder("paired")
    write_private(_key_file(home, url), key)
    return Server(url, key, verify=True)


def sign_in(home: Home, link: str, *, discovered: bool) -> Server:
    """Anyone can announce a server, so one that was `discovered` is never sent APPLIANCE_API_KEY."""
    link, _, code = link.partition("#pair=")
    url = base_url(link)
    if not (discovered or code) and (key := environment_key()):
        return Server(url, key, verify=True)
    server = Server(url, _kept_key(home, url), verify=True)
    if server.key and _is_accepted(server):
        return server
    if code or discovered:
        return _pair(home, url, code or input("The pairing code that it shows: "))
    typed = getpass.getpass(f"The API key for {url}, or a pairing code: ").strip()
    if not (typed and typed.isascii()):
        raise ApplianceError("That is neither a key nor a pairing code.")
    server = Server(url, typed, verify=True)
    return _pair(home, url, typed) if _CODE.fullmatch(typed) and not _is_accepted(server) else server
