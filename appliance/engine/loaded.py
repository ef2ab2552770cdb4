"""A model in memory, with the engine that runs it."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from appliance.engine.engine import Engine
from appliance.engine.fit.footprint import EXPERT_TENSORS
from appliance.engine.fit.placement import Placement, Room
from appliance.engine.llama.context import Context, ContextOptions
from appliance.engine.llama.library import convert_to_q8
from appliance.engine.llama.model import Model, Offload
from appliance.engine.machine import Prospect
from appliance.errors import ApplianceError
from appliance.models.entry import ModelEntry
from appliance.models.starter import packaged_starter

log = logging.getLogger(__name__)


@dataclass
class LoadedModel:
    entry: ModelEntry
    placement: Placement
    engine: Engine
    _resources: ExitStack

    def close(self) -> None:
        """Blocks until the current step has ended and the memory is free."""
        self._resources.close()


def load(prospect: Prospect) -> LoadedModel:
    """Blocks for as long as the weights take to read. Tries smaller when memory is refused."""
    if prospect.entry.needs_conversion:
        convert_to_q8(packaged_starter(), prospect.entry.path)
    failures: list[ApplianceError] = []
    for placement in _attempts(prospect):
        try:
            return _load(prospect, placement)
        except ApplianceError as error:
            failures.append(error)
            if not placement.layers and "alloc" not in str(error):
                break
            log.warning("%s did not load as planned. %s %s", prospect.entry.id, placement.summary, error)
    raise failures[-1]


def _attempts(prospect: Prospect) -> Iterator[Placement]:
    """Drivers report more free memory than they can hand out, so shrink from what was asked for."""
    placement = prospect.placement()
    yield placement
    for share in (0.85, 0.7, 0.5, 0):
        devices = {name: int(size * share) for name, size in placement.device_bytes.items() if share}
        room = Room(prospect.room.ram if placement.layers else int(placement.ram_bytes * 0.75), devices)
        smaller = prospect.placement(room)
        if (smaller.device_bytes, smaller.ram_bytes) != (placement.device_bytes, placement.ram_bytes):
            yield (placement := smaller)


def _load(prospect: Prospect, placement: Placement) -> LoadedModel:
    entry, config = prospect.entry, prospect.entry.config
    moved = "|".join(map(str, range(placement.cpu_expert_layers)))
    offload = Offload(
        {prospect.devices[name]: count for name, count in placement.layers.items()},
        rf"blk\.({moved})\.{EXPERT_TENSORS}" if moved else None,
    )
    options = ContextOptions(
        placement.context,
        config.parallel,
        threads=config.threads,
        flash_attention=config.flash_attention,
        kv_type=placement.kv_type,
    )
    with ExitStack() as resources:
        model = Model(entry.path, offload)
        resources.callback(model.close)
        context = Context(model, options)
        resources.callback(context.close)
        engine = Engine(context, model.vocabulary)
        resources.callback(engine.close)
        return LoadedModel(entry, placement, engine, resources.pop_all())
