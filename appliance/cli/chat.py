"""appliance chat, which is also what `appliance` alone does."""

import sys

from appliance.cli.options import HomeOption
from appliance.errors import ApplianceError


def chat(*, url: str | None = None, home: HomeOption = None) -> None:
    """Open the terminal app: chat, monitor, models and keys.

    Attaches to the running server, or runs one until the app closes.

    Parameters
    ----------
    url
        Another machine's server. Its key is taken from APPLIANCE_API_KEY, or asked for.
    """
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise ApplianceError(
            "The app needs a terminal. For scripts there are `appliance ask` and `appliance serve`."
        )
    import getpass
    import os

    from appliance.access.callers import ENVIRONMENT_KEY, environment_key
    from appliance.cli.connection import find_server
    from appliance.store.home import Home

    if url and not environment_key():
        os.environ[ENVIRONMENT_KEY] = getpass.getpass(f"The API key for {url}: ")
    folder = Home.open(home)
    with find_server(folder, url, start="shared") as server:
        from tui.app import ApplianceApp
        from tui.client import Client

        ApplianceApp(Client(server.url, server.key, server.verify), folder.root / "theme.txt").run()
