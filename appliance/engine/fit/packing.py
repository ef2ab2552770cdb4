"""Puts a model of a given shape onto devices, and adds up what that takes."""

import bisect
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from appliance.engine.fit.footprint import PIPELINE_DEPTH, Dimensions
from appliance.engine.fit.placement import MemoryBudget, Needs, Placement
from appliance.models.config import LoadMode

_MIN_CACHED_TOKENS = 3  # llama.cpp keeps a token's worth of slots empty, and needs another to work in


@dataclass(frozen=True, kw_only=True)
class Shape(Dimensions):
    """The planner's choices. Where the layers and experts go follows from them."""

    mtp: bool
    projector_device: str | None
    checkpoints: int


class Packing:
    def __init__(self, needs: Needs, shape: Shape, budget: MemoryBudget, draft: Placement | None) -> None:
        self.needs, self.config, self.shape, self.draft = needs, needs.config, shape, draft
        self.footprint = needs.footprint if shape.mtp else needs.footprint.without_head
        self.budget = budget
        self.units = len(self.footprint.layers) + 1
        stated = self.config.gpu_layers
        self.wanted = self.units if stated is None else min(stated, self.units)
        self.memory = [layer.memory(shape) for layer in self.footprint.layers]
        self.scratch = {
            way: self.footprint.scratch(shape, pipelined=way) for way in {False, len(budget.devices) > 1}
        }
        self.unpacked_kv = self.footprint.unpacked_kv(shape)
        self.checkpoints = shape.checkpoints * self.footprint.checkpoint(shape)
        # What is on the devices before any layer is.
        self.taken = Counter(draft.device_bytes if draft else {})
        if shape.projector_device:
            self.taken[shape.projector_device] += needs.projector_bytes
        self.free = {
            name: (min(size, budget.ram) if name in budget.integrated else size) - self.taken[name]
            for name, size in budget.devices.items()
        }

    def cost(self, unit: int, moved: int) -> int:
        """On a device, with the experts of the first `moved` layers in RAM."""
        if unit == self.units - 1:
            return self.footprint.output
        layer = self.footprint.layers[unit]
        return layer.dense + (layer.experts if unit >= moved else 0) + self.memory[unit]

    def expert_cache(self, moved: int) -> int:
        return (self.config.expert_cache_mb or 0) << 20 if moved else 0

    def overhead(self, in_ram: int, moved: int, *, pipelined: bool) -> int:
        """On each device in use. A weight in RAM passes through its compute buffer, one at a time."""
        passing = max(
            (layer.largest_tensor for layer in self.footprint.layers[: max(in_ram, moved)]), default=0
        )
        return self.scratch[pipelined] + self.unpacked_kv + passing + self.expert_cache(moved)

    def pack(self, moved: int, in_ram: int = 0) -> dict[str, int]:
        """llama.cpp offloads the last layers, so fill the best device from the end."""
        counts, placed = {}, 0
        in_ram = max(in_ram, self.units - self.wanted)
        overhead = self.overhead(in_ram, moved, pipelined=len(self.free) > 1 and not (in_ram or moved))
        for name, free in self.free.items():
            free -= overhead
            before = placed
            while placed < self.wanted and (free := free - self.cost(self.units - 1 - placed, moved)) >= 0:
                placed += 1
            counts[name] = placed - before
        return counts

    def all_fit(self, moved: int) -> bool:
        return sum(self.pack(moved).values()) == self.wanted

    def choose_moved(self) -> int:
        """Experts are most of the weights and few are read per token, so they go before any layer does."""
        most = self.units - 1
        if self.config.cpu_expert_layers is not None:
            return min(self.config.cpu_expert_layers, most)
        if not any(layer.experts for layer in self.footprint.layers) or self.all_fit(0):
            return 0
        return bisect.bisect_left(range(most), True, lo=1, key=self.all_fit)

    def choose_layers(self, moved: int) -> dict[str, int]:
        config, counts = self.config, self.pack(moved, 0 if self.all_fit(moved) else self.units)
        total = sum(counts.values()) if config.gpu_layers is None else self.wanted
        # The owner's word stands even where we expect it not to fit; workers are listed to be used.
        if config.split or config.workers or total > sum(counts.values()):
            weights = config.split or [max(size, 1) for size in self.free.values()]
            shared = dict(zip(self.free, _apportion(total, weights[: len(self.free)]), strict=False))
            if config.split or config.gpu_layers or self.add_up(shared, moved).fits:
                return shared
        return counts

    def placements(self) -> Iterator[Placement]:
        """With as many layers' experts on the cards as fit; then with fewer, and a cache in their place."""
        if not self.free:
            yield self.add_up({}, 0)
            return
        moved = self.choose_moved()
        plain = self.add_up(self.choose_layers(moved), moved)
        yield plain
        config, budget, card = self.config, self.budget, next(iter(self.free))
        stated = (config.expert_cache_mb, config.cpu_expert_layers, config.gpu_layers, config.split or None)
        if (
            moved
            and plain.fits
            and stated == (None,) * 4
            and not config.workers
            and card not in budget.integrated
        ):
            yield from self.with_caches(card, moved)

    def with_caches(self, card: str, fewest: int) -> Iterator[Placement]:
        """More layers make a larger cache, but each waits for a lookup, and has all of its experts in RAM."""
        footprint, budget, layers = self.footprint, self.budget, {card: self.units}

        def leaves_ram(moved: int) -> bool:
            return self.add_up(layers, moved).total_ram <= budget.ram - budget.reserve - budget.cache

        def pinned(moved: int) -> bool:
            return bool(self.add_up(layers, moved).pinned_bytes)

        counts = range(fewest, len(footprint.trunk) + 1)  # a head's experts are not cached
        counts = counts[: max(bisect.bisect_left(counts, True, key=lambda moved: not leaves_ram(moved)), 1)]
        pinnable = counts[: bisect.bisect_left(counts, True, key=lambda moved: not pinned(moved))]
        some = {*counts[-1:], *pinnable[-1:], *(moved for moved in counts if moved - fewest in (1, 3, 7, 13))}
        for moved in sorted(some):
            cache = budget.devices[card] - self.add_up(layers, moved).device_bytes[card]
            if cache >= _MIN_CACHED_TOKENS * footprint.active_share * footprint.span(0, moved).experts > 0:
                yield self.add_up(layers, moved, cache >> 20 << 20)

    def loading(
        self, weights: int, spare: int, *, on_card: bool, uploads: bool
    ) -> tuple[LoadMode | None, bool]:
        """How the file is read, and whether the weights in RAM are pinned."""
        if stated := self.config.load_mode:
            return stated, uploads and "mmap" not in stated
        # Weights cross the link at its full speed only from pinned memory, which cannot be paged out.
        if uploads and spare >= self.budget.reserve and weights <= self.budget.pinnable:
            return "none", True
        return "none" if on_card and self.budget.maps_whole_files and spare >= 0 else None, False

    def add_up(self, counts: dict[str, int], moved: int, cache: int = 0) -> Placement:
        """`cache` is for one card, and beside any that the owner states."""
        footprint, shape, budget, draft = self.footprint, self.shape, self.budget, self.draft
        layers = {name: count for name, count in reversed(counts.items()) if count}
        moved = moved if layers else 0
        on_cpu = unit = self.units - sum(layers.values())
        pipelined = len(layers) > 1 and not (on_cpu or moved)
        devices = self.taken.copy()
        for name, count in layers.items():
            end = unit + count
            devices[name] += (
                self.overhead(on_cpu, moved, pipelined=pipelined) + cache + sum(self.memory[unit:end])
            )
            devices[name] += footprint.span(unit, end).dense + footprint.span(max(unit, moved), end).experts
            devices[name] += footprint.output * (end == self.units)
            unit = end
        left_behind = footprint.span(0, on_cpu).dense + footprint.span(0, max(on_cpu, moved)).experts
        weights = left_behind + footprint.embeddings + (0 if layers or footprint.tied else footprint.output)
        ram = weights + sum(self.memory[:on_cpu]) + footprint.logits(shape.parallel) + self.scratch[pipelined]
        ram += (draft.ram_bytes if draft else 0) + (
            0 if shape.projector_device else self.needs.projector_bytes
        )
        shared = sum(devices[name] for name in budget.integrated)
        spare = budget.ram - ram - shared - self.checkpoints
        uploaded = left_behind if layers.keys() - budget.remote else 0
        load_mode, pins = self.loading(
            weights, spare, on_card=bool(layers), uploads=bool(uploaded and not shared)
        )
        return Placement(
            context=shape.context,
            kv_type=shape.kv_type,
            parallel=shape.parallel,
            batch_size=self.config.batch_size or shape.ubatch_size * (PIPELINE_DEPTH if pipelined else 1),
            ubatch_size=shape.ubatch_size,
            mtp=shape.mtp,
            rollback=shape.rollback,
            layers=layers,
            cpu_layers=on_cpu,
            cpu_expert_layers=moved,
            expert_cache_bytes=self.expert_cache(moved) + cache,
            uploaded_bytes=uploaded,
            load_mode=load_mode,
            projector_device=shape.projector_device,
            draft=draft,
            device_bytes=dict(devices),
            ram_bytes=ram,
            mapped_bytes=(weights if load_mode in (None, "mmap") else 0)
            + (draft.mapped_bytes if draft else 0),
            shared_bytes=shared,
            checkpoint_bytes=self.checkpoints,
            missing_bytes=max(-spare, 0)
            + sum(max(size - budget.devices[n], 0) for n, size in devices.items()),
            checkpoints_on_card=shape.checkpoints_on_card,
            pinned_bytes=weights * pins,
            on_disk_bytes=footprint.on_disk,
        )


def _apportion(total: int, weights: list[float] | list[int]) -> list[int]:
    ends = [round(total * sum(weights[: index + 1]) / sum(weights)) for index in range(len(weights))]
    return [end - start for start, end in zip([0, *ends], ends, strict=False)]
