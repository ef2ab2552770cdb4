"""Daily totals of what each key has used."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass
from datetime import date

from appliance.errors import ApplianceError
from appliance.store.database import Database

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Account:
    """What a request is counted under."""

    key_id: str
    model: str
    token_type: str
    end_user: str


class UsageLedger:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._writer = ThreadPoolExecutor(1, "usage")

    def record(self, account: Account, prompt_tokens: int, completion_tokens: int) -> None:
        """Returns at once: no reply waits for the disk."""
        self._writer.submit(self._write, account, prompt_tokens, completion_tokens)

    def _write(self, account: Account, prompt_tokens: int, completion_tokens: int) -> None:
        try:
            self._database.execute(
                "INSERT INTO usage VALUES (?, ?, ?, ?, ?, 1, ?, ?) ON CONFLICT DO UPDATE SET"
                " requests = requests + 1, prompt_tokens = prompt_tokens + excluded.prompt_tokens,"
                " completion_tokens = completion_tokens + excluded.completion_tokens",
                *(date.today().isoformat(), *astuple(account), prompt_tokens, completion_tokens),
            )
        except ApplianceError as error:
            log.error("Usage was not recorded. %s", error)

    def close(self) -> None:
        self._writer.shutdown()
