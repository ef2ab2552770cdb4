"""Daily totals of what each key has used, and its budget."""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from datetime import date, timedelta
from typing import Literal

from msgspec import Struct

from appliance.access.keys import Key
from appliance.errors import ApplianceError, OverBudget
from appliance.store.database import Database

log = logging.getLogger(__name__)

_AMOUNTS = ("requests", "prompt_tokens", "completion_tokens", "units")
_ADDING = "ON CONFLICT DO UPDATE SET " + ", ".join(f"{name} = {name} + excluded.{name}" for name in _AMOUNTS)


@dataclass(frozen=True)
class Account:
    """What a request is counted under."""

    key_id: str
    model: str
    token_type: str
    end_user: str


class DayUsage(Struct):
    day: str
    key_id: str
    name: str
    requests: int
    tokens: int
    units: int


def forget_end_users(database: Database, key_ids: Collection[str]) -> None:
    """What these keys have used still counts, but not under the names that their requests gave."""
    named = "FROM usage WHERE key_id = ? AND end_user != ''"
    unnamed = f"SELECT day, key_id, model, token_type, '', {', '.join(_AMOUNTS)} {named}"
    for key_id in key_ids:
        database.execute(f"INSERT INTO usage {unnamed} {_ADDING}", key_id)
        database.execute(f"DELETE {named}", key_id)


class UsageLedger:
    """Use it from one thread."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._writer = ThreadPoolExecutor(1, "usage")
        self._day = date.today().isoformat()
        # Kept here too, so that a budget is checked without waiting for the disk.
        self._today = Counter[tuple[str, str]]()
        self._reserved = defaultdict[str, dict[int, int]](dict)  # tokens, by key and request
        self._released = defaultdict[str, asyncio.Event](asyncio.Event)
        for row in self.report(1):
            self._today.update({(row.key_id, "tokens"): row.tokens, (row.key_id, "units"): row.units})

    def _totals(self) -> Counter[tuple[str, str]]:
        if (today := date.today().isoformat()) != self._day:
            self._day, self._today = today, Counter()
        return self._today

    def require(self, key: Key, what: Literal["tokens", "units"], amount: int) -> None:
        budget, used = key.daily_tokens if what == "tokens" else key.daily_units, self._totals()[key.id, what]
        if amount and budget is not None and used + amount > budget:
            needs = f", and this needs {amount}" if what == "units" else ""
            raise OverBudget(
                f"This key has used {used} of its {budget} {what} for today{needs}. It renews at midnight."
            )

    async def reserve(self, key: Key, request: object, amounts: list[int]) -> None:
        """Sets aside tokens for a request's replies or texts, until `release`. Only the last may overshoot.

        It waits while the key's other requests hold what it needs, since they seldom use all of theirs.
        """
        if (budget := key.daily_tokens) is None:
            return
        reserved, needed = self._reserved[key.id], sum(amounts[:-1]) + 1
        while True:
            self.require(key, "tokens", 1)
            if (left := budget - self._totals()[key.id, "tokens"]) < needed:
                raise OverBudget(
                    f"This key has {left} of its {budget} tokens left for today, and this may use "
                    f"{sum(amounts)}. Ask for less at once, as with a lower n or max_tokens."
                )
            if needed + sum(reserved.values()) <= left:
                reserved[id(request)] = sum(amounts)
                return
            await self._released[key.id].wait()

    def release(self, key_id: str, request: object) -> None:
        """After what it used has been recorded."""
        if self._reserved[key_id].pop(id(request), None) is not None:
            self._released.pop(key_id, asyncio.Event()).set()

    @contextmanager
    def spending(self, key: Key, account: Account, units: int) -> Iterator[None]:
        """Taken first, so that concurrent jobs cannot overdraw, and given back if the job fails."""
        self.require(key, "units", units)
        totals = self._totals()
        totals[key.id, "units"] += units
        try:
            yield
        except Exception:
            totals[key.id, "units"] -= units
            units = 0
            raise
        finally:
            if units:
                self._writer.submit(self._write, self._day, account, (0, 0, 0, units))

    def record(self, account: Account, prompt_tokens: int, completion_tokens: int) -> None:
        """Returns at once: no reply waits for the disk."""
        self._totals()[account.key_id, "tokens"] += prompt_tokens + completion_tokens
        self._writer.submit(self._write, self._day, account, (1, prompt_tokens, completion_tokens, 0))

    def _write(self, day: str, account: Account, amounts: tuple[int, ...]) -> None:
        try:
            self._database.execute(
                f"INSERT INTO usage VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) {_ADDING}",
                *(day, *astuple(account), *amounts),
            )
        except ApplianceError as error:
            log.error("Usage was not recorded. %s", error)

    def flush(self) -> None:
        """Blocks until all that was recorded is written. Safe from any thread."""
        self._writer.submit(lambda: None).result()

    def report(self, days: int) -> list[DayUsage]:
        """By day and key, the latest first. Safe from any thread."""
        self.flush()
        rows = self._database.execute(
            "SELECT day, key_id, coalesce(name, key_id), sum(requests),"
            " sum(prompt_tokens + completion_tokens), sum(units)"
            " FROM usage LEFT JOIN keys ON id = key_id WHERE day > ? GROUP BY 1, 2 ORDER BY 1 DESC, 3",
            (date.today() - timedelta(min(max(days, 1), 36500))).isoformat(),
        )
        return [DayUsage(*row) for row in rows]

    def close(self) -> None:
        self._writer.shutdown()
