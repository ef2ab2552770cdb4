"""Runs the server that its arguments name, and fails unless mDNS finds its Wyoming on port 10300.

For `offline.attempts`, which gives it a network of its own.
"""

import subprocess
import sys

import psutil
from zeroconf import ServiceBrowser, Zeroconf

from tests.support.server import wait_until

KIND = "_wyoming._tcp.local."


def find_wyoming():
    """Its addresses and its port."""
    assert {name for name, status in psutil.net_if_stats().items() if status.isup} == {"lo"}
    names = []
    with Zeroconf(["127.0.0.1"]) as network:
        ServiceBrowser(network, KIND, [lambda name, **_: names.append(name)])
        service = network.get_service_info(KIND, wait_until(lambda: names, 120)[0], 30_000)
    return service.parsed_addresses(), service.port


if __name__ == "__main__":
    with subprocess.Popen(sys.argv[1:]) as server:
        try:
            assert find_wyoming() == (["127.0.0.1"], 10300)
        finally:
            server.terminate()
