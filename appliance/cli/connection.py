"""How a local command reaches the server."""

import ssl
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Literal

import filelock
import httpx2

from appliance.access.callers import environment_key
from appliance.access.home_proof import proof_headers
from appliance.cli.pinning import trust
from appliance.errors import ApplianceError
from appliance.store.bundle import own_command
from appliance.store.home import Home
from appliance.store.settings import load_settings
from appliance.system.files import retry_if_locked
from appliance.system.processes import OWN_PROCESS_GROUP, hearing_ctrl_c


def running_url(home: Home) -> str | None:
    """A killed server leaves its address behind, so the lock says whether one is alive."""
    try:
        with filelock.FileLock(home.server_lock, blocking=False):
            return None
    except filelock.Timeout:
        try:
            return retry_if_locked(home.server_address.read_text)
        except FileNotFoundError:  # it is starting or ending
            return None


def require_idle_machine(home: Home) -> None:
    if running_url(home) and not home.game_mode.exists():
        raise ApplianceError("The server would disturb the measurements. Run `appliance pause` first.")


def owner_key(home: Home) -> str:
    if key := environment_key():
        return key
    if not home.owner_key.exists():
        raise ApplianceError(f"There is no key in {home.owner_key}. Set APPLIANCE_API_KEY.")
    return retry_if_locked(home.owner_key.read_text, "ascii", "replace").strip()


@contextmanager
def child_server(home: Home, model: str | None, kind: str) -> Iterator[str]:
    """Run a server for as long as the block lasts, and yield its URL. Others can find a shared one."""
    options = ["--for-parent", kind, "--home", str(home.root)]
    command = [*own_command(), "serve", *options, *(["--model", model] if model else [])]
    pipe = subprocess.PIPE
    # Ctrl-C in an agent stops its reply, and must not stop the server.
    apart = OWN_PROCESS_GROUP if kind == "shared" else {}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, encoding="utf-8", **apart) as server:
        assert server.stdout
        try:
            if not (url := server.stdout.readline().strip()):
                raise ApplianceError("The server did not start.")
            yield url
        except ApplianceError as error:  # if the server has given up, it knows better why
            cause = server.communicate()[1].strip().removeprefix("Error: ")
            if server.returncode and cause:
                raise ApplianceError(cause) from error
            raise
        finally:
            if server.returncode is None:
                server.communicate()


@dataclass(frozen=True)
class Server:
    url: str
    key: str
    verify: ssl.SSLContext | bool
    is_ours: bool = False  # started for this command, with its model as the default
    proof: dict[str, str] = field(default_factory=dict)  # headers for this home's own server, and no other


def base_url(typed: str) -> str:
    return (typed if "://" in typed else f"http://{typed}").rstrip("/").removesuffix("/v1")


@contextmanager
def find_server(
    home: Home,
    url: str | None = None,
    *,
    start: Literal["no", "private", "idle", "shared"] = "no",
    model: str | None = None,
) -> Iterator[Server]:
    """The server at `url`, else the running one, else one started for as long as the block lasts."""
    with ExitStack() as stack:
        if url:
            if not (key := environment_key()):  # this machine's own key must never go to another
                raise ApplianceError("Put that server's key in APPLIANCE_API_KEY.")
            yield Server(base_url(url), key, trust(home, base_url(url), may_ask=False))
            return
        if not (url := (running := running_url(home))):
            if start == "no":
                raise ApplianceError(f"No server is running on {home.root}. `appliance serve` starts one.")
            url = stack.enter_context(child_server(home, model, start))
        verify = _own_certificate(home) if url.startswith("https") else True
        yield Server(url, owner_key(home), verify, is_ours=not running, proof=proof_headers(home))


def _own_certificate(home: Home) -> ssl.SSLContext:
    """Trust exactly our own certificate, which is made out to another name than loopback's."""
    context = ssl.create_default_context(cafile=home.root / (load_settings(home).tls_cert or ""))
    context.check_hostname = False
    context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


@contextmanager
def connect(server: Server) -> Iterator[httpx2.Client]:
    try:
        with (
            hearing_ctrl_c(),
            httpx2.Client(
                base_url=server.url,
                headers={"authorization": f"Bearer {server.key}"},
                timeout=httpx2.Timeout(None, connect=10),
                verify=server.verify,
                trust_env=False,  # a proxy must not see the key
            ) as client,
        ):
            yield client
    except (httpx2.HTTPError, httpx2.InvalidURL) as error:
        raise ApplianceError(f"No answer from the server at {server.url}: {error}") from error


def raise_for_error(response: httpx2.Response) -> None:
    if response.is_error:
        response.read()
        try:
            message = response.json()["error"]["message"]
        except (ValueError, KeyError, TypeError):
            message = f"The server answered {response.status_code} {response.reason_phrase}."
        raise ApplianceError(message)
