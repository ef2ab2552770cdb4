"""Shows that a caller can read the home folder, and so could edit tools.toml anyway.

The owner's key does not show that, since it gets pasted into browsers and other machines. Nor does a
loopback address, which a proxy or a tunnel lends to anyone. Only local commands send this secret.
"""

import contextlib
import hmac
import secrets

from appliance.store.home import Home, write_private
from appliance.system.files import retry_if_locked

PROOF_HEADER = "x-appliance-home"


def proof_headers(home: Home) -> dict[str, str]:
    """None on a full disk, where the app must still open."""
    with contextlib.suppress(OSError):
        if not _stored(home):
            write_private(home.proof, secrets.token_hex(24))
    return {PROOF_HEADER: secret} if (secret := _stored(home)) else {}


def proves_home(home: Home, given: str) -> bool:
    return bool(given) and hmac.compare_digest(given.encode(errors="replace"), _stored(home).encode())


def _stored(home: Home) -> str:
    try:
        return retry_if_locked(home.proof.read_text, "ascii", "ignore").strip()
    except FileNotFoundError:
        return ""
