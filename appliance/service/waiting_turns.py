"""Turns that wait for a person's answer. They are in memory only, so a restart forgets them unrun."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from appliance.chat.conversation import Message, ToolCall
from appliance.errors import Conflict
from appliance.media.session import MediaState

KEPT_SECONDS = 3600
MAX_WAITING = 16  # for one key; the oldest makes room


@dataclass(frozen=True)
class WaitingTurn:
    call: ToolCall
    done: tuple[Message, ...]  # the calls and results before it, so that none of them runs again
    media: MediaState
    followers: int  # how many of the client's messages came after the user's last
    account: str
    chat_id: str
    since: float = field(default_factory=lambda: time.monotonic())

    @property
    def has_expired(self) -> bool:
        return time.monotonic() - self.since > KEPT_SECONDS


class WaitingTurns:
    """Use it from the event loop."""

    def __init__(self) -> None:
        self._by_key: dict[str, dict[str, WaitingTurn]] = {}

    def forget(self, which: Callable[[WaitingTurn], bool]) -> None:
        for key, turns in self._by_key.items():
            self._by_key[key] = {call_id: turn for call_id, turn in turns.items() if not which(turn)}

    def _of(self, key_id: str) -> dict[str, WaitingTurn]:
        self.forget(lambda turn: turn.has_expired)
        return self._by_key.setdefault(key_id, {})

    def hold(self, key_id: str, turn: WaitingTurn) -> None:
        turns = self._of(key_id)
        turns[turn.call.id] = turn
        if len(turns) > MAX_WAITING:
            del turns[next(iter(turns))]

    def find(self, key_id: str, call_id: str) -> WaitingTurn:
        if not (turn := self._of(key_id).get(call_id)):
            raise Conflict(
                "That call is not waiting for an answer: it has had one, an hour has passed, its chat was"
                " deleted, or the server has restarted. This request ran nothing."
            )
        return turn

    def needs(self, media: MediaState) -> bool:
        return any(turn.media is media for turns in self._by_key.values() for turn in turns.values())

    def release(self, key_id: str, call_id: str) -> None:
        """Of two requests with the same answer, only one gets past this."""
        self.find(key_id, call_id)
        del self._by_key[key_id][call_id]
