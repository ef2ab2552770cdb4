"""A second machine, for a test that is `isolated`: a network namespace at the end of a veth pair."""

import ctypes
import os
import socket
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from appliance.service.lan.addresses import lan_addresses
from tests.support.hosts.isolated import isolated, require_isolation
from tests.support.server import wait_until

HERE, THERE, NEIGHBOUR = "192.168.77.1", "192.168.77.2", "192.168.77.3"
_CLONE_NEWNET = 0x40000000
_ALL_PROTOCOLS = 3
_PACKET_STATISTICS = (263, 6)

# Its own two namespaces are all that such a test can reach.
on_a_lan = isolated(lambda **_: None, offline_only=False)


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def _enter(namespace):
    assert ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET) == 0


class Lan:
    def __init__(self):
        require_isolation()
        self._here = Path("/proc/thread-self/ns/net").open()  # noqa: SIM115
        assert ctypes.CDLL(None).unshare(_CLONE_NEWNET) == 0
        self._there = Path("/proc/thread-self/ns/net").open()  # noqa: SIM115
        here = f"/proc/{os.getpid()}/fd/{self._here.fileno()}"
        ip(f"link add wlan0 type veth peer name eth0 netns {here}", "link set lo up", "link set wlan0 up")
        ip(f"address add {THERE}/24 dev wlan0", f"address add {NEIGHBOUR}/24 dev wlan0")
        _enter(self._here)
        ip(f"address add {HERE}/24 dev eth0", "link set eth0 up")
        with self.there():
            wait_until(lan_addresses)
        wait_until(lan_addresses)  # the link takes a moment to come up

    @contextmanager
    def there(self):
        """The sockets and processes that this thread makes meanwhile are the other machine's."""
        _enter(self._there)
        try:
            yield
        finally:
            _enter(self._here)

    @contextmanager
    def capture(self):
        """Once the block has ended, every frame that crossed the link meanwhile."""
        frames = bytearray()
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
            tap.bind(("eth0", _ALL_PROTOCOLS))
            yield frames
            with suppress(BlockingIOError):
                while True:
                    frames += tap.recv(1 << 17, socket.MSG_DONTWAIT)
            assert tap.getsockopt(*_PACKET_STATISTICS, 8)[4:] == bytes(4), "Some frames were dropped."

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._here.close()
        self._there.close()


def scan(screen):
    """The text of the QR code that is drawn there in block characters."""
    import zxingcpp

    lines = screen.splitlines()
    width = max(map(len, lines))
    rows = [[cell in dark for cell in line.ljust(width)] for line in lines for dark in ("▀█", "▄█")]
    picture = np.where(np.kron(rows, np.ones((4, 4))), 0, 255).astype(np.uint8)
    (code,) = zxingcpp.read_barcodes(picture, formats=zxingcpp.BarcodeFormat.QRCode)
    return code.text
