"""Finds another machine's server, and gets a key for it."""

import getpass
import re
import socket
from dataclasses import replace
from urllib.parse import urlsplit

from appliance.access.callers import environment_key
from appliance.cli.connection import Server, base_url, connect, raise_for_error
from appliance.cli.pinning import file_about, trust
from appliance.errors import ApplianceError
from appliance.service.lan.addresses import url_of
from appliance.store.home import Home, write_private
from appliance.system.files import retry_if_locked
from appliance.system.network.hosts import is_loopback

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


def _is_in_the_clear(url: str) -> bool:
    try:
        return (parts := urlsplit(url)).scheme != "https" and not is_loopback(parts.hostname)
    except ValueError:
        raise ApplianceError(f"{url} is not an address.") from None


def _secured(url: str) -> str:
    """The same server's HTTPS address, if it has one."""
    if not _is_in_the_clear(url):
        return url
    with connect(Server(url, "none", verify=True)) as client:
        response = client.get("/pair")
    try:
        return url_of("https", response.url.host, int(response.json()["https_port"]))
    except (ValueError, KeyError, TypeError):
        return url


def _kept_key(home: Home, url: str, typed_url: str) -> str:
    """One that was kept for the HTTP address moves to the pinned one, and is never sent in the clear."""
    if _is_in_the_clear(url):
        return ""
    path = file_about(home, url, ".key")
    for earlier in (typed_url, url.replace("https://", "http://", 1)):
        if not path.exists() and (old := file_about(home, earlier, ".key")).exists():
            retry_if_locked(old.replace, path)
    return path.read_text("ascii", "ignore").strip() if path.exists() else ""


def _is_accepted(server: Server) -> bool:
    with connect(server) as client:
        return client.get("/v1/models").status_code != 401


def _pair(home: Home, server: Server, code: str | None) -> Server:
    """`server` has the key to renew, if there is one."""
    if _is_in_the_clear(url := server.url):
        raise ApplianceError(
            f"{url} offers no HTTPS, which pairing needs. Share it again, after upgrading it if it is older."
        )
    code = code or input("The pairing code that it shows: ")
    body = {"code": code, "name": socket.gethostname(), "key": server.key}
    with connect(replace(server, key="none")) as client:
        raise_for_error(response := client.post("/pair", json=body))
    try:
        key = str(response.json()["key"])
    except (ValueError, KeyError, TypeError):
        raise ApplianceError(f"{url} sent no key. Is it an appliance?") from None
    home.folder("paired")
    write_private(file_about(home, url, ".key"), key)
    return replace(server, key=key)


def sign_in(home: Home, link: str, *, discovered: bool) -> Server:
    """Anyone can announce a server, so one that was `discovered` is never sent APPLIANCE_API_KEY."""
    link, _, code = link.partition("#pair=")
    url = _secured(base_url(link))
    verify = trust(home, url, may_ask=True)
    if not (discovered or code) and (key := environment_key()):
        return Server(url, key, verify)
    server = Server(url, _kept_key(home, url, base_url(link)), verify)
    if server.key and _is_accepted(server):
        return server
    if code or discovered:
        return _pair(home, server, code)
    typed = getpass.getpass(f"The API key for {url}, or a pairing code: ").strip()
    if not (typed and typed.isascii()):
        raise ApplianceError("That is neither a key nor a pairing code.")
    with_key = replace(server, key=typed)
    return _pair(home, server, typed) if _CODE.fullmatch(typed) and not _is_accepted(with_key) else with_key
