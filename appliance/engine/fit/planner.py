"""Finds the fastest plan that an agent can use, then adds what costs next to none of that speed."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from msgspec import structs

from appliance.engine.fit.forecast import Forecaster
from appliance.engine.fit.packing import Packing, Shape
from appliance.engine.fit.placement import MemoryBudget, Needs, Placement
from appliance.engine.fit.summary import describe

# Models are trained for contexts whose memory no home PC has, so going further is the owner's choice.
MAX_CONTEXT = 65536
_CONTEXTS = (2048, 4096, 8192, 12288, 16384, 24576, 32768, 49152, MAX_CONTEXT)
_MIN_WORTH_A_GPU = 8192
AGENT_CONTEXT = 16384  # holds a coding agent's first request
AMPLE_CONTEXT = 32768  # and most of its tasks
MAX_SLOTS = 8
USUAL_BATCH = 512
ROLLBACK, _BLOCK_ROLLBACK = 3, 7
# Shares of the fastest plan's speed that may go: for all additions, for a minor one, for saved prompts.
_ADDITIONS, _MINOR, _SAVED_PROMPTS = 0.045, 0.005, 0.05
_MIN_CHECKPOINTS, _CHECKPOINTS_PER_SLOT = 3, 6
_SLIGHT_BYTES = 16 << 20
_CHECKPOINT_BYTES = 4 << 30  # or two conversations' worth, if that is more

Options = Iterable[dict[str, Any]]


class _Planner:
    def __init__(self, needs: Needs, budget: MemoryBudget, checkpoints: int = _MIN_CHECKPOINTS) -> None:
        self.needs, self.config = needs, needs.config
        self.budget = replace(budget, devices={}) if self.config.gpu_layers == 0 else budget
        self.wanted = min(self.config.context or MAX_CONTEXT, needs.longest_context)
        # A card of this machine, if the owner allows one.
        self.card = next((name for name in self.budget.devices if name not in budget.remote), None)
        self.shape = self.leanest(checkpoints)
        self.best = self.pack(self.shape)

    def leanest(self, checkpoints: int) -> Shape:
        config, footprint = self.config, self.needs.footprint
        shortest = _MIN_WORTH_A_GPU if self.budget.devices else _CONTEXTS[0]
        ubatch = config.ubatch_size or config.batch_size or USUAL_BATCH
        return Shape(
            self.wanted if config.context else min(self.wanted, shortest),
            config.kv_type or ("q8_0" if self.needs.allows_small_kv else "f16"),
            config.parallel or 1,
            min(ubatch, config.batch_size or ubatch),
            ROLLBACK if self.needs.draft and footprint.rolls_back else 0,
            mtp=footprint.is_head,
            projector_device=self.card if config.projector_on_gpu and self.needs.projector_bytes else None,
            checkpoints=checkpoints,
        )

    def pack(self, shape: Shape) -> Placement:
        packing = Packing(self.needs, shape, self.budget, self.place_draft(shape))
        return max(map(self.timed, packing.placements()), key=lambda placement: placement.speed)

    def timed(self, placement: Placement) -> Placement:
        forecaster = Forecaster(self.needs.footprint, placement, self.needs.speeds)
        stated = self.config.expert_cache_cpu_share
        share = forecaster.best_cpu_share() if stated is None else stated
        return replace(placement, expert_cache_cpu_share=share, forecast=forecaster.forecast(share))

    def place_draft(self, shape: Shape) -> Placement | None:
        """It goes first, since it is of use only where it is fast."""
        if not (draft := self.needs.draft):
            return None
        config = structs.replace(
            draft.config,
            context=shape.context,
            parallel=shape.parallel,
            kv_type=draft.config.kv_type or (shape.kv_type if draft.allows_small_kv else "f16"),
            expert_cache_mb=draft.config.expert_cache_mb or 0,
        )
        if draft.footprint.is_head:  # it reads every batch of its model, and may share that one's KV
            config = structs.replace(
                config, batch_size=None, ubatch_size=shape.ubatch_size, kv_type=shape.kv_type
            )
        return _Planner(replace(draft, config=config, speeds=self.needs.speeds), self.budget, 0).best

    def add(
        self, options: Options, leave: int, speed: float, *, minor: bool = False, spills: bool = True
    ) -> None:
        """Take the first option that leaves this much RAM and keeps this speed.

        What is `minor` starts no use of RAM or of a further card. Only what `spills` moves layers to the CPU.
        """
        before = self.best
        # What takes next to no RAM, such as a longer context on a card, is added even where RAM is short.
        slight = max(0 if minor else self.needs.footprint.weights // 100, _SLIGHT_BYTES)
        if minor:
            speed = max(speed, (1 - _MINOR) * before.speed)
        for option in options:
            shape = replace(self.shape, **option)
            after = self.pack(shape)
            if (
                after.speed >= min(speed, before.speed)
                and bool(after.layers) == bool(before.layers)
                and ((spills and not minor) or after.cpu_layers <= before.cpu_layers)
                and not (minor and len(after.layers) > len(before.layers))
                and not (minor and after.cpu_expert_layers and not before.cpu_expert_layers)
                and (after.fits or not before.fits)
                and after.total_ram <= max(self.budget.ram - leave, before.total_ram + slight)
                and self.overfills(after) <= self.overfills(before)
            ):
                self.shape, self.best = shape, after
                return

    def overfills(self, placement: Placement) -> int:
        """Only the owner's `gpu_layers` or `split` can."""
        return sum(max(size - self.budget.devices[name], 0) for name, size in placement.device_bytes.items())

    def contexts(self, longest: int) -> Options:
        sizes = {min(size, longest, self.wanted) for size in _CONTEXTS}
        return [{"context": size} for size in sorted(sizes, reverse=True) if size > self.shape.context]

    def slots(self, most: int) -> Options:
        return [] if self.config.parallel else [{"parallel": n} for n in range(most, self.shape.parallel, -1)]

    def checkpoints(self, most: int) -> Options:
        return [{"checkpoints": count} for count in range(most, self.shape.checkpoints, -3)]

    def make_usable(self) -> None:
        """A context for an agent, at any cost in speed; an ample one if the card still holds every layer."""
        self.add(self.contexts(AGENT_CONTEXT), 0, 0)
        if self.best.layers and not self.best.cpu_layers:
            self.add(self.contexts(AMPLE_CONTEXT), self.budget.reserve, 0, spills=False)

    def with_head(self) -> "_Planner | None":
        footprint, other = self.needs.footprint, copy.copy(self)
        if footprint.head_layers and self.config.speculate and not self.needs.draft:
            if not self.best.layers:  # in RAM, where an ample context and a second client come before it
                other.add(other.slots(2), 0, 0)
                other.add(other.contexts(AMPLE_CONTEXT), self.budget.reserve, 0)
            other.add([{"mtp": True, "rollback": ROLLBACK * footprint.rolls_back}], self.budget.reserve, 0)
        return other if other.shape.mtp else None

    def finish(self) -> Placement:
        config, footprint = self.config, self.needs.footprint
        reserve, ample = self.budget.reserve, self.budget.reserve + self.budget.cache
        # Each micro-batch uploads the same weights, so fewer of them read a prompt sooner.
        if self.best.uploads_weights and not (config.ubatch_size or config.batch_size):
            for size in (1024, 2048):
                self.add([{"ubatch_size": size}], reserve, self.best.speed)
        speed = (1 - _ADDITIONS) * self.best.speed
        self.add(self.slots(2), 0, speed)
        self.add(self.contexts(AMPLE_CONTEXT), reserve, speed)
        self.add(self.checkpoints(_CHECKPOINTS_PER_SLOT), reserve, speed, minor=True)
        if self.shape.rollback and self.needs.draft and self.needs.draft.footprint.drafts_blocks:
            self.add([{"rollback": _BLOCK_ROLLBACK}], ample, speed, minor=True)
        self.add(self.slots(4), ample, speed, minor=not self.best.cpu_expert_layers)
        self.add(self.contexts(MAX_CONTEXT), reserve, speed)
        self.add([] if config.kv_type else [{"kv_type": "f16"}], reserve, speed, minor=True)
        two_slots = _CHECKPOINTS_PER_SLOT * min(self.shape.parallel, 2)
        self.add(self.checkpoints(two_slots), reserve, speed, minor=True)
        if self.needs.projector_bytes and config.projector_on_gpu is None and self.card in self.best.layers:
            self.add([{"projector_device": self.card}], 0, speed, minor=True)
        self.add(self.slots(MAX_SLOTS), ample, speed, minor=True)
        affordable = _CHECKPOINT_BYTES // max(footprint.checkpoint(self.shape), 1)
        most = min(_CHECKPOINTS_PER_SLOT * self.shape.parallel, affordable)
        self.add(self.checkpoints(most), ample, speed, minor=True)
        # A window's checkpoint varies in size, so its place on the card could not be taken in advance.
        recurrent = footprint.checkpoint(self.shape) and not any(layer.window for layer in footprint.trunk)
        if (
            recurrent
            and self.shape.checkpoints
            and not self.best.cpu_layers
            and config.keep_on_gpu is not False
        ):
            self.add([{"checkpoints_on_card": True}], ample, speed, minor=True)
        upload_from = Forecaster(footprint, self.best, self.needs.speeds).upload_from()
        return replace(
            self.best,
            upload_from=upload_from if self.best.uploads_weights else None,
            summary=describe(self.best, self.needs, self.wanted, MAX_SLOTS),
        )


def _plans(needs: Needs, budget: MemoryBudget) -> list[Placement]:
    """Without the file's head, and with it if there is room."""
    planner = _Planner(needs, budget)
    planner.make_usable()
    return [each.finish() for each in (planner, planner.with_head()) if each]


def _fastest(plans: list[Placement]) -> Placement:
    """A head that pushes nothing out is always loaded, since the engine times its drafts as it runs."""
    plain, headed = plans[0], plans[-1]
    pushes_out = (
        headed.uploaded_bytes > plain.uploaded_bytes or headed.expert_cache_bytes < plain.expert_cache_bytes
    )
    return plain if pushes_out and plain.speed > headed.speed else headed


def _serves_as_well(plan: Placement, best: Placement, budget: MemoryBudget) -> bool:
    return (
        plan.missing_bytes <= best.missing_bytes
        and plan.total_ram <= max(best.total_ram, budget.ram - budget.reserve)
        and plan.speed >= (1 - _SAVED_PROMPTS) * best.speed
        and plan.context >= min(best.context, AMPLE_CONTEXT)
        and plan.parallel >= min(best.parallel, 2)
    )


def place(needs: Needs, budget: MemoryBudget) -> Placement:
    """Whatever the config states is kept; the rest is the best that the budget allows."""
    best, saved, config = _fastest(_plans(needs, budget)), needs.saved, needs.config
    if not saved or (best.kv_type, best.has_head) == saved or config.kv_type not in (None, saved.kv_type):
        return best
    if saved.kv_type != "f16" and not (needs.allows_small_kv and (config.kv_type or saved.kv_type == "q8_0")):
        return best
    plans = _plans(replace(needs, config=structs.replace(config, kv_type=saved.kv_type)), budget)
    return next((p for p in plans if p.has_head == saved.has_head and _serves_as_well(p, best, budget)), best)
