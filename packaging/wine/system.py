"""Wine 10 and a Windows folder made by it, in a root of Debian 13's packages."""

from pathlib import Path

from bootstrap.debian_packages import mirror, unpack_debian
from bootstrap.native import say
from wine import sandbox
from wine.layers import PREFIX, cached, scratch_folder

_WINE = ["wine", "wine64", "libwine", "fonts-wine"]  # without their gigabyte of multimedia dependencies
_NEEDED = [
    *("coreutils", "dash", "libunwind8", "libz-mingw-w64"),
    "libc-bin",  # for the C.UTF-8 locale, without which Wine can make no file with a non-ASCII name
    # Without these, Wine starts one explorer.exe after another, for ever.
    *("fonts-dejavu-mono", "libfontconfig1", "libfreetype6", "libx11-6", "libxext6"),
]
# The null driver lets a test open a console where there is no screen.
_BOOT = rf"""
{sandbox.WINE} wineboot --init
{sandbox.WINE} reg add 'HKCU\Software\Wine\Drivers' /v Graphics /d null >/dev/null
{sandbox.WINESERVER} --wait
"""


def _make(root: Path) -> None:
    if not mirror():
        raise SystemExit("[set-up] --wine needs apt with Debian's package lists. Run apt-get update.")
    say("Downloading Wine ...")
    unpack_debian(root, _WINE, _NEEDED)

    # What the packages' install scripts would do.
    for name in ("bin", "lib", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    for name in ("dev", "proc", "root", "run", "sys", "tmp", sandbox.SHARED):
        (root / name).mkdir(exist_ok=True)
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n::1 localhost\n")
    zlib = bytearray((root / "usr/x86_64-w64-mingw32/lib/zlib1.dll").read_bytes())
    zlib[64:96] = b"Wine builtin DLL".ljust(32, b"\0")
    (root / "usr/lib/x86_64-linux-gnu/wine/x86_64-windows/zlib1.dll").write_bytes(zlib)

    with scratch_folder() as scratch:
        if sandbox.run([root], scratch, scratch / "layers", ["timeout", "300", "sh", "-ec", _BOOT]):
            raise SystemExit("[set-up] Wine did not start.")
        (scratch / "changes" / PREFIX).replace(root / PREFIX)


def system_layer() -> Path:
    return cached("system", [_WINE, _NEEDED, _BOOT], _make)
