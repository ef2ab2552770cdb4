"""How a local command reaches the server."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import filelock
import httpx2

from appliance.access.callers import environment_key
from appliance.errors import ApplianceError
from appliance.store.home import Home


def running_url(home: Home) -> str | None:
    """A killed server leaves its address behind, so the lock says whether one is alive."""
    try:
        with filelock.FileLock(home.server_lock, blocking=False):
            return None
    except filelock.Timeout:
        return home.server_address.read_text() if home.server_address.exists() else None


def owner_key(home: Home) -> str:
    if key := environment_key():
        return key
    if not home.owner_key.exists():
        raise ApplianceError(f"There is no key in {home.owner_key}. Set APPLIANCE_API_KEY.")
    return home.owner_key.read_text("ascii", "replace").strip()


@contextmanager
def private_server(home: Home, model: str | None = None) -> Iterator[str]:
    """Run a server for as long as the block lasts, and yield its URL."""
    program = [sys.executable] if getattr(sys, "frozen", False) else [sys.executable, "-m", "appliance"]
    options = ["--for-parent", "--host", "127.0.0.1", "--port", "0", "--home", str(home.root)]
    command = [*program, "serve", *options, *(["--model", model] if model else [])]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, encoding="utf-8") as server:
        assert server.stdout and server.stderr
        if not (url := server.stdout.readline().strip()):
            raise ApplianceError(server.stderr.read().strip().removeprefix("Error: "))
        try:
            yield url
        finally:
            server.communicate()


@contextmanager
def connect(home: Home, url: str | None = None, model: str | None = None) -> Iterator[httpx2.Client]:
    """A client of the server at `url`, else of the running one, else of one started for the purpose."""
    with ExitStack() as stack:
        url = url or running_url(home) or stack.enter_context(private_server(home, model))
        url = url.rstrip("/").removesuffix("/v1")
        try:
            yield stack.enter_context(
                httpx2.Client(
                    base_url=url,
                    headers={"authorization": f"Bearer {owner_key(home)}"},
                    timeout=httpx2.Timeout(None, connect=10),
                    trust_env=False,  # a proxy must not see the key
                )
            )
        except (httpx2.HTTPError, httpx2.InvalidURL) as error:
            raise ApplianceError(f"No answer from the server at {url}: {error}") from error


def raise_for_error(response: httpx2.Response) -> None:
    if response.is_error:
        response.read()
        try:
            message = response.json()["error"]["message"]
        except (ValueError, KeyError, TypeError):
            message = f"The server answered {response.status_code} {response.reason_phrase}."
        raise ApplianceError(message)
