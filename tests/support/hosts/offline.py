"""Runs a command where there is only loopback, and reports its attempts to reach anything else.

strace sees the system calls of every thread and child, whatever language made them. Linux only.
"""

import ipaddress
import os
import re
import subprocess
from pathlib import Path

from bootstrap import native

ROOT = Path(__file__).parents[3]
_UNSHARE = "unshare --user --map-root-user --net --mount --pid --fork --kill-child --mount-proc"
# A socket file crosses namespaces, so look-ups must go by DNS, and not to systemd-resolved or nscd.
_SET_UP = """
ip link set lo up
mount --bind resolv.conf /etc/resolv.conf
mount --bind nsswitch.conf /etc/nsswitch.conf
if [ -d /var/run/nscd ]; then mount -t tmpfs none /var/run/nscd; fi
cd "$0"
exec strace -f -qq --seccomp-bpf -s100 -etrace=connect,sendto,sendmsg,sendmmsg -esignal=none -o ~/calls "$@"
"""
_ADDRESS = re.compile(r'_port=htons\((\d+)\), [^"]*"([\d.:a-f]+)"')
_QUESTION = re.compile(r"\\0\\1\\0\\0\\0\\0\\0(?:\\0|\\1)((?:\\(?:[0-7]{1,3}|[tnvfr])[\w-]+)+)\\0\\0")


def _is_outside(port, host):
    address = ipaddress.ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address
    return port == "53" or not (address.is_loopback or address.is_unspecified)


def attempts(command, folder):
    """Each address that was tried, and each name that was looked up. The command must succeed."""
    (folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
    (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files dns\n")
    # Nothing else is inherited: a proxy would hide a connection, and an opt-out would hide telemetry.
    variables = {
        "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin",
        "LANG": "C.UTF-8",
        "HOME": str(folder),
        "PYTHONPATH": f"{ROOT}:{ROOT / 'packaging'}",
        "APPLIANCE_BUILD_CACHE": str(native.cache_folder()),
    }
    done = subprocess.run(
        [*_UNSHARE.split(), "sh", "-ec", _SET_UP, ROOT, *command],
        cwd=folder,
        env=variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )
    assert done.returncode == 0, done.stdout[-8000:]
    calls = (folder / "calls").read_text("ascii")
    found = {f"{host} port {port}" for port, host in _ADDRESS.findall(calls) if _is_outside(port, host)}
    names = _QUESTION.findall(calls) if found else []
    return found | {re.sub(r"\\([0-7]{1,3}|.)", ".", name)[1:] for name in names}
