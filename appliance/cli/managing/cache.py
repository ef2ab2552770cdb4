"""appliance cache"""

import shutil

from cyclopts import App

from appliance.cli.options import HomeOption
from appliance.store.home import Home
from appliance.system.files import retry_if_locked

app = App(name="cache", help="The cache of prompts.")


@app.command
def clear(*, home: HomeOption = None) -> None:
    """Forget every cached prompt, in memory and on disk."""

    from appliance.cli.connection import connect, find_server, raise_for_error, running_url

    folder = Home.open(home)
    if running_url(folder):
        with find_server(folder) as server, connect(server) as client:
            raise_for_error(client.delete("/admin/cache"))
    elif folder.prompt_cache.exists():
        retry_if_locked(shutil.rmtree, folder.prompt_cache)
    print("The prompt cache is empty.")
