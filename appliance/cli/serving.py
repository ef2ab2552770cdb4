"""Checks what can be checked before a worker starts, and tells the user where the server is."""

import shlex
import shutil
import socket
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace

import filelock
import msgspec

from appliance.access.callers import ENVIRONMENT_KEY, environment_key
from appliance.access.keys import KeyStore
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from appliance.models.entry import ModelEntry
from appliance.server.port_checks import claim, tls_files
from appliance.server.supervisor import supervise
from appliance.service.lan.addresses import lan_addresses, lan_urls, local_url
from appliance.service.lan.sockets import bind
from appliance.service.startup import Startup
from appliance.store.database import Database
from appliance.store.reserve import Reserve
from appliance.system.files import retry_if_locked
from appliance.system.network.hosts import is_loopback
from appliance.system.windows.powershell import quote
from appliance.tools.sources.config import load_tool_config


def _check(launch: Startup) -> tuple[Startup, socket.socket, ModelEntry]:
    catalogue = Catalogue(launch.home, launch.model, launch.context)
    if launch.needs_model:
        catalogue.installed(None).header()
    load_tool_config(launch.home)
    tls_files(launch)
    listener = bind(launch.settings.host, launch.settings.port)
    host, port = listener.getsockname()[:2]
    if launch.no_auth and not is_loopback(host):
        raise ApplianceError("--no-auth is only accepted on loopback: anyone on the network could call.")
    with closing(Database(launch.home.database)) as database:
        KeyStore(database).ensure_owner(launch.home)
    settings = msgspec.structs.replace(launch.settings, host=host, port=port)
    return replace(launch, settings=settings), listener, catalogue.find(None)


@contextmanager
def _registered(launch: Startup) -> Iterator[None]:
    """Be the one server of this home, which local commands find."""
    home = launch.home
    try:
        # A short wait, since a command that looks for a server holds the lock for a moment.
        lock = filelock.FileLock(home.server_lock, timeout=0.3).acquire()
    except filelock.Timeout:
        raise ApplianceError(f"Another appliance is using {home.root}. Stop it, or pass --home.") from None
    with lock:
        for state in (home.game_mode, home.shared_address, home.changed_settings):  # of the last server
            retry_if_locked(state.unlink, missing_ok=True)
        shutil.rmtree(home.crashed_loads, ignore_errors=True)
        with Reserve(home.root).borrowed():
            retry_if_locked(home.server_address.write_text, local_url(launch.settings))
        try:
            yield
        finally:
            with suppress(OSError):  # without the lock, nobody believes it
                retry_if_locked(home.server_address.unlink, missing_ok=True)


def run_server(launch: Startup) -> None:
    launch, listener, entry = _check(launch)
    with _registered(launch):
        print(f"Loading {entry.id} ...", flush=True)
        supervise(launch, listener, on_ready=lambda notes: print(_banner(launch, entry, notes), flush=True))


def run_for_parent(launch: Startup, shared: bool) -> None:
    """Serve another command: print the URL, and stop when standard input closes."""
    settings = launch.settings
    if not shared:
        settings = msgspec.structs.replace(settings, host="127.0.0.1", port=0, tls_cert=None, tls_key=None)
    try:
        claim(settings.host, settings.port)
    except ApplianceError:  # a chat should not fail because some other program has the port
        settings = msgspec.structs.replace(settings, port=0)
    launch, listener, _ = _check(
        replace(launch, settings=settings, needs_model=not (shared or launch.idle), private=not shared)
    )
    with _registered(launch) if shared else nullcontext():
        url = local_url(launch.settings)
        supervise(launch, listener, on_listening=lambda: print(url, flush=True), until_input_closes=True)


def _banner(launch: Startup, entry: ModelEntry, notes: list[str]) -> str:
    url = local_url(launch.settings)
    demo = " (a small demo: expect wrong answers)" if entry.config.starter else ""
    key = "none needed" if launch.no_auth else ENVIRONMENT_KEY if environment_key() else launch.home.owner_key
    lan, is_windows = lan_urls(launch.settings, lan_addresses()), sys.platform == "win32"
    lines = [
        f"Appliance is ready at {url}/v1",
        *(f"  LAN:   {address}/v1" for address in lan),
        *(["         `appliance doctor` says whether the firewall allows it."] if lan and is_windows else []),
        *([] if launch.no_auth else ["  Phone: `appliance share` shows a QR code to scan."]),
        f"  Model: {entry.id}{demo}",
        *(f"         {note}" for note in notes),
        f"  Key:   {key}",
        "Try it in PowerShell:" if is_windows else "Try it:",
        f"  {_curl_line(launch, url)}",
    ]
    return "\n".join(lines)


def _curl_line(launch: Startup, url: str) -> str:
    """It reads the key from where it is kept, so that the key stays out of logs and screenshots."""
    body = """'{"messages":[{"role":"user","content":"Hello!"}]}'"""
    path = str(launch.home.owner_key)
    if sys.platform == "win32":
        key = f"$env:{ENVIRONMENT_KEY}" if environment_key() else f"$(Get-Content -LiteralPath {quote(path)})"
        command = f'{body} | curl.exe {url}/v1/chat/completions -d "@-"'  # PowerShell 5 mangles quoted JSON
    else:
        key = f"${ENVIRONMENT_KEY}" if environment_key() else f"$(cat {shlex.quote(path)})"
        command = f"curl {shlex.quote(url + '/v1/chat/completions')} -d {body}"
    authorization = "" if launch.no_auth else f' -H "Authorization: Bearer {key}"'
    if launch.settings.tls_cert:
        command += " --insecure"  # the certificate is not made out to loopback
    return f'{command} -H "Content-Type: application/json"{authorization}'
