"""What a worker holds only in memory, packed for the worker that takes its place.

It travels through the supervisor's memory, since private prompts must not reach the disk.
"""

import pickle
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from appliance.engine.prefixes.snapshot import Snapshot
from appliance.service.services import Services


def _holders(services: Services, others: tuple[Any, ...]) -> tuple[Any, ...]:
    """Each names, in HANDED_OVER, the attributes that go across."""
    models = services.models
    return models, models.pool, models.game_mode, services.activity, services.sharing.pairing, *others


def pack(services: Services, *others: Any) -> Iterator[bytes]:
    """Once the services have closed. Saved prompts can be large, so each is a piece of its own."""
    holders = _holders(services, others)
    state = [{name: getattr(holder, name) for name in holder.HANDED_OVER} for holder in holders]
    yield pickle.dumps((state, services.downloads.interrupted))
    for snapshot in services.models.prefixes.only_in_ram():
        blobs, snapshot.blobs = snapshot.blobs or [], None
        yield pickle.dumps(replace(snapshot, blobs=[bytearray(blob) for blob in blobs]))  # type: ignore[misc]


def unpack(pieces: list[bytes], services: Services, *others: Any) -> None:
    """Before the services start. It empties the list as it goes."""
    state, downloads = pickle.loads(pieces.pop(0))
    for holder, values in zip(_holders(services, others), state, strict=True):
        vars(holder).update(values)
    services.models.reread()
    for entry in downloads:
        services.downloads.start(entry)
    while pieces:
        snapshot: Snapshot = pickle.loads(pieces.pop(0))
        snapshot.blobs = [memoryview(blob) for blob in snapshot.blobs or ()]
        services.models.prefixes.add(snapshot)
