"""appliance autostart"""

import sys
from typing import Literal

from appliance.cli.options import HomeOption
from appliance.store.bundle import own_command
from appliance.store.home import Home
from appliance.store.settings import load_settings


def autostart(state: Literal["on", "off"] | None = None, /, *, home: HomeOption = None) -> None:
    """Run the server whenever you log on, or stop doing so. It takes its options from settings.toml.

    Parameters
    ----------
    state
        Leave it out to see which it is.
    """

    if sys.platform == "win32":
        from appliance.system.windows import logon as starter
    else:
        from appliance.system import systemd as starter

    if state == "on":
        load_settings(folder := Home.open(home))  # at log-on, nobody would see the mistake
        starter.turn_on([*own_command(), "serve", "--home", str(folder.root)])
    elif state == "off":
        starter.turn_off()
    print(f"The server {'starts' if starter.is_on() else 'does not start'} when you log on.")
