"""Checks what can be checked before a worker starts, and tells the user where the server is."""

import os
import shlex
import sys
from contextlib import closing
from dataclasses import replace

import filelock
import msgspec

from appliance.access.callers import ENVIRONMENT_KEY, environment_key
from appliance.access.keys import KeyStore
from appliance.api.launch import Launch, is_loopback
from appliance.api.network import claim, lan_urls, local_url
from appliance.api.supervisor import supervise
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue, ModelEntry
from appliance.store.database import Database
from appliance.tools.config import load_tool_config


def _check(launch: Launch) -> tuple[Launch, ModelEntry]:
    entry = Catalogue(launch.home, launch.model, launch.context).installed(None)
    entry.header()
    load_tool_config(launch.home)
    host, port = claim(launch.settings.host, launch.settings.port)
    if launch.no_auth and not is_loopback(host):
        raise ApplianceError("--no-auth is only accepted on loopback: anyone on the network could call.")
    with closing(Database(launch.home.database)) as database:
        KeyStore(database).ensure_owner(launch.home)
    return replace(launch, settings=msgspec.structs.replace(launch.settings, host=host, port=port)), entry


def run_server(launch: Launch) -> None:
    launch, entry = _check(launch)
    home = launch.home
    try:
        lock = filelock.FileLock(home.server_lock, blocking=False).acquire()
    except filelock.Timeout:
        raise ApplianceError(f"Another appliance is using {home.root}. Stop it, or pass --home.") from None
    with lock:
        home.server_address.write_text(local_url(launch.settings.host, launch.settings.port))
        print(f"Loading {entry.id} ...", flush=True)
        try:
            supervise(launch, lambda: print(_banner(launch, entry), flush=True))
        finally:
            home.server_address.unlink(missing_ok=True)


def run_for_parent(launch: Launch) -> None:
    """Serve one other command: print the URL when ready, and stop when standard input closes."""
    launch, _ = _check(launch)
    url = local_url(launch.settings.host, launch.settings.port)
    supervise(launch, lambda: print(url, flush=True), until=lambda: os.read(0, 1))


def _banner(launch: Launch, entry: ModelEntry) -> str:
    host, port = launch.settings.host, launch.settings.port
    url = local_url(host, port)
    demo = " (a small demo: expect wrong answers)" if entry.config.starter else ""
    key = "none needed" if launch.no_auth else ENVIRONMENT_KEY if environment_key() else launch.home.owner_key
    lines = [
        f"Appliance is ready at {url}/v1",
        *(f"  LAN:   {address}/v1" for address in lan_urls(host, port)),
        f"  Model: {entry.id}{demo}",
        f"  Key:   {key}",
        "Try it in PowerShell:" if sys.platform == "win32" else "Try it:",
        f"  {_curl_line(launch, url)}",
    ]
    return "\n".join(lines)


def _curl_line(launch: Launch, url: str) -> str:
    """It reads the key from where it is kept, so that the key stays out of logs and screenshots."""
    body = """'{"messages":[{"role":"user","content":"Hello!"}]}'"""
    path = str(launch.home.owner_key)
    if sys.platform == "win32":
        quoted = path.replace("'", "''")
        key = f"$env:{ENVIRONMENT_KEY}" if environment_key() else f"$(Get-Content '{quoted}')"
        command = f'{body} | curl.exe {url}/v1/chat/completions -d "@-"'  # PowerShell 5 mangles quoted JSON
    else:
        key = f"${ENVIRONMENT_KEY}" if environment_key() else f"$(cat {shlex.quote(path)})"
        command = f"curl {shlex.quote(url + '/v1/chat/completions')} -d {body}"
    authorization = "" if launch.no_auth else f' -H "Authorization: Bearer {key}"'
    return f'{command} -H "Content-Type: application/json"{authorization}'
