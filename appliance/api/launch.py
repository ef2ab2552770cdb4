"""What the supervisor tells its worker."""

import ipaddress
from dataclasses import dataclass

from appliance.store.home import Home
from appliance.store.settings import Settings


@dataclass(frozen=True)
class Launch:
    home: Home
    settings: Settings
    model: str | None = None
    context: int | None = None
    no_auth: bool = False


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False
