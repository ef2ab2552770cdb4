"""What the service is started with."""

from dataclasses import dataclass

from appliance.store.home import Home
from appliance.store.settings import Settings


@dataclass(frozen=True)
class Startup:
    home: Home
    settings: Settings
    model: str | None = None
    context: int | None = None
    no_auth: bool = False
    # Whether a default model that cannot load ends the server. The terminal app wants it up, to fix that.
    needs_model: bool = True
    private: bool = False  # it serves one command, and opens no other port
    idle: bool = False  # that command needs no model, so none is loaded at the start
