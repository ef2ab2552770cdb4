"""Addresses that each take one upload, and what has arrived at them. Only the files outlast a restart."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from appliance.errors import NotFound

LIFETIME_SECONDS = 15 * 60
MAX_REMEMBERED = 1024  # uploads of one account


@dataclass(frozen=True)
class Slot:
    account: str
    names: tuple[str, ...]


@dataclass(frozen=True)
class Ticket:
    slot: Slot
    key_id: str
    expires: float


class Tickets:
    HANDED_OVER = ("_open", "_filled")

    def __init__(self) -> None:
        self._open: dict[str, Ticket] = {}  # the oldest first
        self._filled: dict[str, dict[Slot, str]] = defaultdict(dict)

    def issue(self, secret: str, slot: Slot, key_id: str) -> None:
        now = time.monotonic()
        while self._open and self._open[oldest := next(iter(self._open))].expires < now:
            del self._open[oldest]
        self._open[secret] = Ticket(slot, key_id, now + LIFETIME_SECONDS)

    @contextmanager
    def redeeming(self, secret: str) -> Iterator[Ticket]:
        """An upload that fails may be tried again."""
        ticket = self._open.pop(secret, None)
        if not ticket or ticket.expires < time.monotonic():
            raise NotFound("This upload address has been used or has expired. Ask for another.")
        try:
            yield ticket
        except BaseException:
            self._open[secret] = ticket
            raise

    def fill(self, slot: Slot, asset_id: str) -> None:
        filled = self._filled[slot.account]
        filled.pop(slot, None)
        filled[slot] = asset_id
        if len(filled) > MAX_REMEMBERED:
            del filled[next(iter(filled))]

    def asset_in(self, slot: Slot) -> str | None:
        return self._filled[slot.account].get(slot)
