"""appliance chat, which is also what `appliance` alone does."""

import sys
from contextlib import nullcontext

from appliance.cli.options import Flag, HomeOption
from appliance.errors import ApplianceError
from appliance.store.home import Home


def chat(*, url: str | None = None, find: Flag = False, home: HomeOption = None) -> None:
    """Open the terminal app: chat, monitor, models, keys and tools.

    Attaches to the running server, or runs one until the app closes.

    Parameters
    ----------
    url
        Another machine's server, or a pairing link. Its key is taken from APPLIANCE_API_KEY, or asked for.
    find
        Look for a server that is shared on this network, and pair with it.
    """
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise ApplianceError(
            "The app needs a terminal. For scripts there are `appliance ask` and `appliance serve`."
        )
    if url and find:
        raise ApplianceError("Pass either --url or --find.")

    from appliance.cli import other_server
    from appliance.cli.connection import find_server

    folder = Home.open(home)
    try:
        other = (
            other_server.sign_in(folder, url or other_server.discover(), discovered=find)
            if url or find
            else None
        )
    except EOFError:
        raise ApplianceError("No answer was typed.") from None
    with nullcontext(other) if other else find_server(folder, start="shared") as server:
        from tui.app import ApplianceApp
        from tui.client import Client

        client = Client(server.url, server.key, server.verify, server.proof)
        ApplianceApp(client, folder.root / "theme.txt").run()
