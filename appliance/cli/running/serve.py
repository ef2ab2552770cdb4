"""appliance serve"""

import os
from typing import Annotated, Literal

from cyclopts import Parameter, validators

from appliance.cli.options import Flag, HomeOption
from appliance.errors import ApplianceError
from appliance.service.startup import Startup
from appliance.store.home import Home
from appliance.store.settings import load_settings


def serve(
    *,
    host: str | None = None,
    port: Annotated[int | None, Parameter(validator=validators.Number(gte=0, lte=65535))] = None,
    home: HomeOption = None,
    model: str | None = None,
    ctx: Annotated[int | None, Parameter(validator=validators.Number(gte=64, lte=2**24))] = None,
    rate_limit: Annotated[int | None, Parameter(validator=validators.Number(gte=0))] = None,
    no_auth: Flag = False,
    for_parent: Annotated[Literal["private", "idle", "shared"] | None, Parameter(show=False)] = None,
) -> None:
    """Run the API server.

    Parameters
    ----------
    host
        The address to listen on: 127.0.0.1 unless set, and 0.0.0.0 for the LAN.
    port
        8000 unless set; 0 picks a free one.
    model
        The default model: an id from models.toml, or the path of a GGUF file.
    ctx
        That model's context size, in tokens.
    rate_limit
        Requests per minute for each key without a limit of its own: 60 unless set, and 0 for no limit.
    no_auth
        Answer without a key. Only on loopback.
    """
    from appliance.cli.serving import run_for_parent, run_server
    from appliance.server.logs import log_error

    os.umask(0o077)  # whatever the server writes is private
    folder = Home.open(home)
    try:
        settings = load_settings(folder, host=host, port=port, rate_limit=rate_limit)
        launch = Startup(folder, settings, model, ctx, no_auth, idle=for_parent == "idle")
        if for_parent:
            run_for_parent(launch, shared=for_parent == "shared")
        else:
            run_server(launch)
    except (ApplianceError, OSError) as error:  # one that starts with the PC has no terminal to say it in
        log_error(folder, f"The server cannot run. {error}")
        raise
