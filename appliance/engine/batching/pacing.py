"""How much of a prompt a step may read while streams wait for it."""

# How long a prompt chunk may hold up the streams that share its step.
MAX_STALL_SECONDS = 0.15
MIN_CHUNK = 32
# With whole batches, streams then run alone for this share of the time that the batch took.
_STREAMS_SHARE = 0.5


class Pacer:
    """Sizes chunks from measured speed."""

    def __init__(self, batch_size: int) -> None:
        self._batch_size = batch_size
        self._budget = 2 * MIN_CHUNK

    def budget(self, streaming: bool) -> int:
        return self._budget

    def observe(self, prompt_tokens: int, seconds: float) -> None:
        if prompt_tokens >= self._budget:
            affordable = int(prompt_tokens * MAX_STALL_SECONDS / max(seconds, 1e-6))
            self._budget = min(max(affordable, MIN_CHUNK), self._batch_size)


class WholeBatches(Pacer):
    """For weights that are sent to the GPU for each batch: a small one then takes nearly as long."""

    _owed = 0.0  # seconds, to the streams

    def budget(self, streaming: bool) -> int:
        if not streaming:
            self._owed = 0
        return 0 if self._owed > 0 else self._batch_size

    def observe(self, prompt_tokens: int, seconds: float) -> None:
        self._owed = seconds * _STREAMS_SHARE if prompt_tokens else self._owed - seconds
