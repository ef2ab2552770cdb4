"""API keys. Only a hash of each is stored, and every check reads the database, so changes apply at once."""

import hashlib
import hmac
import ipaddress
import itertools
import json
import re
import secrets
import sqlite3
import time
from collections.abc import Iterable, Iterator

import msgspec

from appliance.errors import GuestExpired, InvalidRequest, NotFound, Unauthenticated
from appliance.store.database import Database
from appliance.store.home import Home, write_private

OWNER_NAME = "owner"
MAX_NAME_LENGTH = 64
GUEST_RATE_LIMIT = 30
GUEST_DAILY_TOKENS = 1_000_000
GUEST_DAYS = 30
# A device chooses its name, and must not pose as the owner or as another key's id.
_RESERVED_NAME = re.compile(rf"{OWNER_NAME}|anonymous|environment|[0-9a-f]{{8}}", re.IGNORECASE)


class Key(msgspec.Struct, kw_only=True, frozen=True):
    """What is known about a key; never the key itself."""

    id: str
    name: str
    owner: bool = False
    guest: bool = False  # made by pairing: it may chat, and never makes the server run a tool
    created: float = 0
    expires: float | None = None
    revoked: float | None = None
    models: list[str] | None = None  # None allows all
    rate_limit: int | None = None  # None follows the server's
    address: str | None = None
    tools: tuple[str, ...] = ()  # the owner's tool sources that it may use
    built_in_tools: bool = True  # False keeps them out of requests that do not ask for them
    private_cache: bool = False
    daily_tokens: int | None = None
    daily_units: int | None = None

    @property
    def expired(self) -> bool:
        return self.expires is not None and self.expires <= time.time()

    def require_valid(self) -> "Key":
        if self.revoked:
            raise Unauthenticated("This key has been revoked.")
        if self.expired and self.guest:
            raise GuestExpired("This key has expired. Pair again with a new code, and your chats are back.")
        if self.expired:
            raise Unauthenticated("This key has expired.")
        return self


def hash_secret(secret: str) -> bytes:
    # Keys are 192 random bits, so a slow password hash would add delay but no safety.
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def canonical_address(address: str) -> str:
    parsed = ipaddress.ip_address(address)
    return str(getattr(parsed, "ipv4_mapped", None) or parsed)


def _key_from(row: sqlite3.Row) -> Key:
    lists = {name: json.loads(row[name] or "null") for name in ("models", "tools")}
    flags = {name: bool(row[name]) for name in ("owner", "guest", "built_in_tools", "private_cache")}
    return msgspec.convert(dict(row) | lists | flags, Key)


def stored_secret(database: Database, name: str) -> bytes:
    """Random, and the same from its first use on."""
    database.execute("INSERT OR IGNORE INTO secrets VALUES (?, ?)", name, secrets.token_bytes(32))
    return bytes(database.execute("SELECT value FROM secrets WHERE name = ?", name)[0][0])


def checked_address(address: str | None) -> str | None:
    try:
        return canonical_address(address) if address else None
    except ValueError as error:
        raise InvalidRequest(f"{address!r} is not an IP address.", param="address") from error


def _check_limit(rate_limit: int | None) -> None:
    if rate_limit is not None and not 0 <= rate_limit < 2**31:
        raise InvalidRequest("A rate limit is requests per minute, or 0 for none.", param="rate_limit")


def _numbered(name: str) -> Iterator[str]:
    return itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))


def _require_no_guest(key: Key) -> None:
    if key.guest:
        raise InvalidRequest(
            f"{key.name!r} is a guest's key, which runs no tools. Add a key for that device."
        )


class KeyStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(
        self,
        name: str,
        *,
        owner: bool = False,
        expires: float | None = None,
        models: list[str] | None = None,
        rate_limit: int | None = None,
        address: str | None = None,
        built_in_tools: bool = True,
        derived: bool = False,
    ) -> str:
        """Create a key and return it. Unless it is `derived`, this is the only time that it can be seen."""
        if not name.strip() or len(name) > MAX_NAME_LENGTH or not name.isprintable():
            raise InvalidRequest(
                f"A key's name needs 1 to {MAX_NAME_LENGTH} printable characters.", param="name"
            )
        _check_limit(rate_limit)
        address = checked_address(address)
        key_id = secrets.token_hex(4)
        secret = self._derive(key_id) if derived else f"ak-{key_id}-{secrets.token_hex(24)}"
        with self._database.transaction():
            if self._first("name = ? AND revoked IS NULL", name):
                raise InvalidRequest(f"There is already a key named {name!r}.", param="name")
            if address and (other := self.bound_to(address)):
                raise InvalidRequest(f"{address} is already bound to {other.name!r}.", param="address")
            self._database.execute(
                "INSERT INTO keys (id, name, secret_hash, owner, created, expires, models, rate_limit,"
                " address, built_in_tools) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(key_id, name, hash_secret(secret), owner, time.time(), expires),
                *(json.dumps(models) if models else None, rate_limit, address, built_in_tools),
            )
        return secret

    def add_guest(self, device: str, usual_rate_limit: int) -> tuple[str, str]:
        """A key's name, which is as near to the device's as is free, and its secret."""
        words = "".join(letter if letter.isprintable() else " " for letter in device).split()
        wanted = " ".join(words).lstrip("- ")[: MAX_NAME_LENGTH // 2].rstrip()
        if not wanted or _RESERVED_NAME.fullmatch(wanted):
            wanted = "guest"
        with self._database.transaction():
            name = next(n for n in _numbered(wanted) if not self._first("name = ? AND revoked IS NULL", n))
            secret = self.add(
                name,
                expires=time.time() + GUEST_DAYS * 86400,
                rate_limit=min(usual_rate_limit or GUEST_RATE_LIMIT, GUEST_RATE_LIMIT),
                built_in_tools=False,
            )
            self._set(name, guest=True, private_cache=True, daily_tokens=GUEST_DAILY_TOKENS)
        return name, secret

    def renew_guest(self, secret: str) -> str | None:
        """Its name, if this is the key of a guest who was not revoked."""
        if not ((key := self.by_secret(secret)) and key.guest and not key.revoked):
            return None
        expires = time.time() + GUEST_DAYS * 86400
        self._database.execute("UPDATE keys SET expires = ? WHERE id = ?", expires, key.id)
        return key.name

    def _derive(self, key_id: str) -> str:
        digest = hmac.digest(stored_secret(self._database, "programs"), key_id.encode(), "sha256")
        return f"ak-{key_id}-{digest[:24].hex()}"

    def for_program(
        self, program: str, rate_limit: int | None, address: str | None = None
    ) -> tuple[Key, str]:
        """A program's key and its secret: the same each time, so that no earlier set-up stops working.

        One that the owner added, or that is bound to another address, is left alone.
        """
        address = checked_address(address)
        names = _numbered(program)
        with self._database.transaction():
            while key := self._first("name = ? AND revoked IS NULL", name := next(names)):
                secret = self._derive(key.id)
                if self.by_secret(secret) and address in (None, key.address):
                    return key, secret
            secret = self.add(
                name, rate_limit=rate_limit, address=address, built_in_tools=False, derived=True
            )
            return self.named(name), secret

    def _first(self, condition: str, *values: object) -> Key | None:
        rows = self._database.execute(f"SELECT * FROM keys WHERE {condition}", *values)
        return _key_from(rows[0]) if rows else None

    def all(self) -> list[Key]:
        return [_key_from(row) for row in self._database.execute("SELECT * FROM keys ORDER BY created")]

    def revoked(self) -> list[Key]:
        return [_key_from(row) for row in self._database.execute("SELECT * FROM keys WHERE revoked")]

    def by_id(self, key_id: str) -> Key | None:
        return self._first("id = ?", key_id)

    def bound_to(self, address: str) -> Key | None:
        return self._first("address = ? AND revoked IS NULL", address)

    def by_secret(self, secret: str) -> Key | None:
        # The id in a key is public; only the comparison of the hashes must not leak through timing.
        key_id = secret.removeprefix("ak-")[:8]
        for row in self._database.execute("SELECT * FROM keys WHERE id = ?", key_id):
            if hmac.compare_digest(row["secret_hash"], hash_secret(secret)):
                return _key_from(row)
        return None

    def named(self, name_or_id: str) -> Key:
        key = self._first("name = ? AND revoked IS NULL", name_or_id) or self.by_id(name_or_id)
        if not key:
            raise NotFound(f"There is no key named {name_or_id!r}. `appliance keys list` shows them.")
        return key

    def revoke(self, name_or_id: str) -> Key:
        key = self.named(name_or_id)
        self._database.execute(
            "UPDATE keys SET revoked = coalesce(revoked, ?) WHERE id = ?", time.time(), key.id
        )
        return key

    def _set(self, name_or_id: str, **columns: object) -> None:
        changes, key = ", ".join(f"{column} = ?" for column in columns), self.named(name_or_id)
        self._database.execute(f"UPDATE keys SET {changes} WHERE id = ?", *columns.values(), key.id)

    def set_private_cache(self, name_or_id: str, private: bool) -> None:
        self._set(name_or_id, private_cache=private)

    def set_built_in_tools(self, name_or_id: str, enabled: bool) -> None:
        if enabled:
            _require_no_guest(self.named(name_or_id))
        self._set(name_or_id, built_in_tools=enabled)

    def set_limit(self, name_or_id: str, rate_limit: int | None) -> None:
        _check_limit(rate_limit)
        self._set(name_or_id, rate_limit=rate_limit)

    def set_budget(self, name_or_id: str, tokens: int | None, units: int | None) -> None:
        if not all(0 <= amount < 2**62 for amount in (tokens or 0, units or 0)):
            raise InvalidRequest("A budget is a number from 0 up.")
        self._set(name_or_id, daily_tokens=tokens, daily_units=units)

    def change_tools(self, name_or_id: str, grant: Iterable[str] = (), deny: Iterable[str] = ()) -> list[str]:
        with self._database.transaction():
            key = self.named(name_or_id)
            if tools := sorted({*key.tools, *grant} - set(deny)):
                _require_no_guest(key)
            self._database.execute("UPDATE keys SET tools = ? WHERE id = ?", json.dumps(tools), key.id)
            for source in set(key.tools) - set(tools):  # a later grant must not bring its rules back
                self._database.execute(
                    "DELETE FROM tool_rules WHERE owner = ? AND source = ?", key.id, source
                )
        return tools

    def ensure_owner(self, home: Home) -> str:
        """The owner's key, from its file. One that was lost or revoked is replaced."""
        with self._database.transaction():
            stored = home.owner_key.read_text("ascii", "replace").strip() if home.owner_key.exists() else ""
            if (key := self.by_secret(stored)) and key.owner and not key.revoked:
                return stored
            if previous := self._first("name = ? AND revoked IS NULL", OWNER_NAME):
                self.revoke(previous.id)
            secret = self.add(OWNER_NAME, owner=True)
            write_private(home.owner_key, secret + "\n")
            return secret
