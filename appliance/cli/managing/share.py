"""appliance share"""

import time
from typing import TYPE_CHECKING, Any, Literal

from appliance.cli.options import HomeOption
from appliance.store.home import Home

if TYPE_CHECKING:
    import httpx2

_POLL_SECONDS = 1.0


def share(
    state: Literal["on", "off"] | None = None, /, *, address: str | None = None, home: HomeOption = None
) -> None:
    """Open the server to your network and show a QR code that pairs a phone, or close it again.

    With no server running, it runs one until Ctrl-C.

    Parameters
    ----------
    state
        Leave it out to switch. `on` shows a new code, for another device.
    address
        Which of this machine's addresses to share on, if it has several.
    """
    from appliance.cli.connection import connect, find_server, running_url

    folder = Home.open(home)
    was_running = bool(running_url(folder))
    if state == "off" and not was_running:
        print("No server is running, so nothing is shared.")
        return
    with find_server(folder, start="shared") as server, connect(server) as client:
        now = _call(client, "GET")
        if state == "off" or (now["server_url"] and not (state or address)):
            _call(client, "DELETE")
            still = " The server's `host` still serves the LAN, to those with a key." * now["always_open"]
            print(f"Sharing is off.{still}")
        elif was_running:
            _invite(client, address)
            print("`appliance share on` shows a new code, and `appliance share` stops sharing.")
        else:
            _keep_inviting(client, address)


def _call(client: "httpx2.Client", method: str, **body: object) -> Any:
    from appliance.cli.connection import raise_for_error

    raise_for_error(response := client.request(method, "/admin/share", json=body or None))
    return response.json() if response.content else None


def _invite(client: "httpx2.Client", address: str | None) -> Any:
    from rich.console import Console

    invitation = _call(client, "POST", address=address)
    # Not the terminal's own black and white, which a theme may have made anything.
    Console().print("\n".join(invitation["qr"]), style="#000000 on #ffffff", highlight=False, soft_wrap=True)
    until = time.strftime("%H:%M", time.localtime(invitation["expires_at"]))
    print(f"Scan it, or open {invitation['url']}")
    print(f"The code {invitation['code']} pairs one device, until {until}.", *invitation["notes"], sep="\n")
    if authority := invitation.get("authority_sha256"):
        print(
            f"To end the warning, install the authority in the page's Settings. Its SHA-256 is\n{authority}"
        )
    if others := [each for each in invitation["addresses"] if each != invitation["address"]]:
        print(f"If the phone cannot reach it, try --address with {' or '.join(others)}.")
    return invitation


def _keep_inviting(client: "httpx2.Client", address: str | None) -> None:
    """A new code whenever one is used or expires, until sharing is turned off from elsewhere."""
    while True:
        shown = now = _invite(client, address)
        print("Ctrl-C stops the server.", flush=True)
        while now["paired"] == shown["paired"] and time.time() < shown["expires_at"]:
            time.sleep(_POLL_SECONDS)
            if not (now := _call(client, "GET"))["server_url"]:
                print("Sharing is off.")
                return
        for name in now["paired"][len(shown["paired"]) :]:
            print(f"Paired: {name}")
