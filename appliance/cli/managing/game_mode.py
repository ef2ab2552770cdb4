"""appliance pause and appliance resume"""

from pathlib import Path

from appliance.cli.options import HomeOption, OwnersUrlOption
from appliance.store.home import Home


def _post(path: str, url: str | None, home: Path | None) -> None:
    from appliance.cli.connection import connect, find_server, raise_for_error

    with find_server(Home.open(home), url) as server, connect(server) as client:
        raise_for_error(client.post(path))
        client.get("/health")  # if the worker is being replaced, only the new one answers


def pause(*, url: OwnersUrlOption = None, home: HomeOption = None) -> None:
    """Enter game mode: let running replies finish, then free the GPU."""
    _post("/admin/pause", url, home)
    print("Paused: the models are unloaded. `appliance resume` brings them back.")


def resume(*, url: OwnersUrlOption = None, home: HomeOption = None) -> None:
    """Leave game mode."""
    _post("/admin/resume", url, home)
    print("Resumed.")
