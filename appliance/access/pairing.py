"""Exchanges a short code, once, for a guest's key."""

import hmac
import math
import secrets
import threading
import time
from dataclasses import dataclass

from appliance.access.keys import KeyStore, hash_secret
from appliance.access.throttle import Throttle
from appliance.errors import Unauthenticated
from appliance.store.settings import Settings

CODE_SECONDS = 300
MAX_WRONG_CODES = 5  # in a minute, from one address
_LENGTH = 8
# Crockford's Base32, which forgives whoever types one letter for another that looks like it.
_ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_AS_MEANT = str.maketrans("OIL", "011", "- ")


@dataclass(frozen=True)
class Code:
    text: str
    expires: int


class Pairing:
    """One code is good at a time, and it is never stored."""

    HANDED_OVER = ("_code", "paired")

    def __init__(self, keys: KeyStore, settings: Settings) -> None:
        self.paired: list[str] = []  # the names of the keys that it has made
        self._keys, self._settings = keys, settings
        self._code: Code | None = None
        self._throttle = Throttle(MAX_WRONG_CODES, "wrong codes")
        self._lock = threading.Lock()

    def new_code(self) -> Code:
        text = "".join(secrets.choice(_ALPHABET) for _ in range(_LENGTH))
        self._code = code = Code(text, math.ceil(time.time()) + CODE_SECONDS)
        return code

    def withdraw(self) -> None:
        self._code = None

    def pair(self, given: str, device: str, address: str, earlier: str = "") -> tuple[str, str]:
        """A key's name and its secret. A guest's `earlier` key is renewed, for its chats' sake."""
        digest = hash_secret(given.upper().translate(_AS_MEANT))
        with self._lock:
            self._throttle.require_calm(address)  # refusing a right guess too is what stops guessing
            code = self._code
            if not (
                code and hmac.compare_digest(digest, hash_secret(code.text)) and time.time() < code.expires
            ):
                self._throttle.failed(address)
                raise Unauthenticated("This code is wrong, used or expired. Ask the owner for a new one.")
            if name := self._keys.renew_guest(earlier):
                secret = earlier
            else:
                name, secret = self._keys.add_guest(device, self._settings.rate_limit)
            if self._code is code:
                self._code = None
            self.paired.append(name)
            return name, secret
