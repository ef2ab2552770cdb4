"""Finds the shared servers on the LAN, by mDNS."""

import time
from dataclasses import dataclass

from zeroconf import IPVersion, ServiceBrowser, Zeroconf

from appliance.errors import ApplianceError
from appliance.service.lan.addresses import SERVICE_TYPE, lan_addresses

PATIENCE_SECONDS = 8.0
_OTHERS_SECONDS = 1.5  # after the first has answered
_KIND = f"{SERVICE_TYPE}.local."


@dataclass(frozen=True, order=True)
class Found:
    name: str  # anyone on the network may claim any
    url: str


def find_shared() -> list[Found]:
    if not (addresses := list(lan_addresses())):
        raise ApplianceError("This machine is on no network.")
    names: list[str] = []
    found = set()
    with Zeroconf(addresses) as network:
        ServiceBrowser(network, _KIND, [lambda name, **_: names.append(name)])
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not names and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(_OTHERS_SECONDS if names else 0)
        for name in set(names):
            service = network.get_service_info(_KIND, name)
            if service and (hosts := service.parsed_addresses(IPVersion.V4Only)):
                scheme = "https" if service.properties.get(b"scheme") == b"https" else "http"
                label = "".join(filter(str.isprintable, name.removesuffix(f".{_KIND}")))
                found.add(Found(label, f"{scheme}://{hosts[0]}:{service.port}"))
    return sorted(found)
