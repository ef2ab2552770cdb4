"""Bounds the memory that large request bodies take together."""

from litestar.types import Scope

from appliance.errors import Unavailable
from appliance.system.lanes import working_for

MAX_FULL_BODIES = 2


class Uploads:
    """Each key has room of its own for the largest. It gets more only while all together hold little."""

    def __init__(self, largest_mb: int) -> None:
        self._own_room = largest_mb << 20
        self._held: dict[int, tuple[str, int]] = {}

    def hold(self, request: Scope, size: int) -> Unavailable | None:
        """The refusal, if there is no room."""
        self._held[id(request)] = (key := working_for.get()), size
        own = sum(size for holder, size in self._held.values() if holder == key)
        total = sum(size for _, size in self._held.values())
        if own <= self._own_room or total <= MAX_FULL_BODIES * self._own_room:
            return None
        self.release(request)
        return Unavailable("This key has other large uploads under way. Try again soon.", retry_after=10)

    def release(self, request: Scope) -> None:
        self._held.pop(id(request), None)
