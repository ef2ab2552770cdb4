"""Starts from the least that a model can run with, and adds what the budget allows, the most useful first."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from msgspec import structs

from appliance.engine.fit.packing import Packing, Shape
from appliance.engine.fit.placement import MemoryBudget, Needs, Placement

# Models are trained for contexts whose memory no home PC has, so going further is the owner's choice.
LONGEST_CONTEXT = 65536
_CONTEXTS = (2048, 4096, 8192, 12288, 16384, 24576, 32768, 49152, LONGEST_CONTEXT)
_SHORTEST_WORTH_A_GPU = 8192  # a shorter context costs more than slower layers do
_AGENT_CONTEXT = 16384  # holds a coding agent's first request
AMPLE_CONTEXT = 32768  # and most of its tasks
MOST_SLOTS = 8
USUAL_BATCH = 512
ROLLBACK = 3
_FEWEST_CHECKPOINTS, _CHECKPOINTS_PER_SLOT = 3, 6
_SLIGHT_BYTES = 16 << 20
_UPLOAD_WORTH_A_LARGER_BATCH = 2 << 30
_CHECKPOINT_BYTES = 4 << 30  # or two conversations' worth, if that is more


class _Planner:
    def __init__(self, needs: Needs, budget: MemoryBudget, checkpoints: int = _FEWEST_CHECKPOINTS) -> None:
        self.needs, self.config = needs, needs.config
        self.budget = replace(budget, devices={}) if self.config.gpu_layers == 0 else budget
        self.wanted = min(self.config.context or LONGEST_CONTEXT, needs.longest_context)
        # A card of this machine, if the owner allows one.
        self.card = next((name for name in self.budget.devices if name not in budget.remote), None)
        self.shape = self.leanest(checkpoints)
        self.best = self.pack(self.shape)

    def leanest(self, checkpoints: int) -> Shape:
        config, footprint = self.config, self.needs.footprint
        shortest = _SHORTEST_WORTH_A_GPU if self.budget.devices else _CONTEXTS[0]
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
        return Packing(self.needs, shape, self.budget, self.place_draft(shape)).placement()

    def place_draft(self, shape: Shape) -> Placement | None:
        """It goes first, since it is of use only where it is fast."""
        if not (draft := self.needs.draft):
            return None
        config = structs.replace(
            draft.config,
            context=shape.context,
            parallel=shape.parallel,
            kv_type=draft.config.kv_type or (shape.kv_type if draft.allows_small_kv else "f16"),
        )
        if draft.footprint.is_head:  # it reads every batch of its model, and may share that one's KV
            config = structs.replace(
                config, batch_size=None, ubatch_size=shape.ubatch_size, kv_type=shape.kv_type
            )
        return _Planner(replace(draft, config=config), self.budget, checkpoints=0).best

    def add(
        self, options: Iterable[dict[str, Any]], leave: int, *, needed: bool = False, layers: int = 0
    ) -> None:
        """Take the first option that leaves this much RAM, and puts no more than `layers` on the CPU.

        Only what is `needed` may move experts to RAM, or layers to a further card.
        """
        before = self.best
        # What takes next to no RAM, such as a longer context on a card, is added even where RAM is short.
        slight = max(self.needs.footprint.weights // 100 if needed else 0, _SLIGHT_BYTES)
        for option in options:
            shape = replace(self.shape, **option)
            after = self.pack(shape)
            if (
                after.cpu_layers <= max(before.cpu_layers, layers)
                and bool(after.layers) == bool(before.layers)
                and (needed or len(after.layers) <= len(before.layers))
                and (needed or after.cpu_expert_layers <= before.cpu_expert_layers)
                and (after.fits or not before.fits)
                and after.total_ram <= max(self.budget.ram - leave, before.total_ram + slight)
                and self.overfills(after) <= self.overfills(before)
            ):
                self.shape, self.best = shape, after
                return

    def overfills(self, placement: Placement) -> int:
        """Only the owner's `gpu_layers` or `split` can."""
        return sum(max(size - self.budget.devices[name], 0) for name, size in placement.device_bytes.items())

    def contexts(self, longest: int) -> list[dict[str, Any]]:
        sizes = {min(size, longest, self.wanted) for size in _CONTEXTS}
        return [{"context": size} for size in sorted(sizes, reverse=True) if size > self.shape.context]

    def slots(self, most: int) -> list[dict[str, Any]]:
        return [] if self.config.parallel else [{"parallel": n} for n in range(most, self.shape.parallel, -1)]

    def checkpoints(self, most: int) -> list[dict[str, Any]]:
        return [{"checkpoints": count} for count in range(most, self.shape.checkpoints, -3)]

    def plan(self) -> Placement:
        config, footprint = self.config, self.needs.footprint
        reserve, ample = self.budget.reserve, self.budget.reserve + self.budget.cache
        # Layers on the CPU set the pace. Where there are some anyway, a few more are worth a usable context.
        layers = self.best.cpu_layers and self.best.cpu_layers + max(self.best.cpu_layers // 4, 2)
        self.add(self.contexts(_AGENT_CONTEXT), 0, needed=True, layers=layers)
        self.add(self.slots(2), 0, needed=True, layers=layers)
        self.add(self.contexts(AMPLE_CONTEXT), reserve, needed=True, layers=layers)
        self.add(self.contexts(LONGEST_CONTEXT), reserve, needed=True)
        if footprint.head_layers and config.speculate and not self.needs.draft:
            head = {"mtp": True, "rollback": ROLLBACK if footprint.rolls_back else 0}
            self.add([head], reserve, needed=True)
        # Each micro-batch uploads the same weights, so fewer of them read a prompt sooner.
        if self.best.uploaded_bytes >= _UPLOAD_WORTH_A_LARGER_BATCH and not (
            config.ubatch_size or config.batch_size
        ):
            self.add([{"ubatch_size": 2048}, {"ubatch_size": 1024}], reserve, needed=True)
        self.add(self.checkpoints(_CHECKPOINTS_PER_SLOT), reserve)
        # Another KV type loses the saved prompts, which a little less free RAM is not worth.
        beside_f16 = reserve - self.budget.slack if self.needs.last_kv_type == "f16" else reserve
        self.add([] if config.kv_type else [{"kv_type": "f16"}], beside_f16)
        self.add(self.checkpoints(_CHECKPOINTS_PER_SLOT * min(self.shape.parallel, 2)), reserve)
        self.add(self.slots(4), ample)
        if self.needs.projector_bytes and config.projector_on_gpu is None and self.card in self.best.layers:
            self.add([{"projector_device": self.card}], 0)
        self.add(self.slots(MOST_SLOTS), ample)
        affordable = _CHECKPOINT_BYTES // max(footprint.checkpoint(self.shape), 1)
        self.add(self.checkpoints(min(_CHECKPOINTS_PER_SLOT * self.shape.parallel, affordable)), ample)
        return replace(self.best, summary=self.describe())

    def describe(self) -> str:
        plan, config = self.best, self.config
        offloaded = sum(plan.layers.values())
        parts = ["All on the CPU"]
        if plan.layers:
            share = (
                f"{offloaded} of {offloaded + plan.cpu_layers} layers" if plan.cpu_layers else "All layers"
            )
            parts = [f"{share} on {' and '.join(plan.layers)}"]
        if plan.cpu_expert_layers:
            parts.append(f"the experts of {plan.cpu_expert_layers} layers in RAM")
        if plan.layers and self.needs.projector_bytes and not plan.projector_device:
            parts.append("the projector on the CPU")
        if plan.mtp or (plan.draft and plan.draft.mtp):
            parts.append("multi-token prediction")
        if not config.parallel and plan.parallel < MOST_SLOTS:
            parts.append(f"{plan.parallel} of {MOST_SLOTS} slots")
        note = f" (down from {self.wanted})" if plan.context < self.wanted else ""
        if (config.context or 0) > self.wanted:
            note = f" (not {config.context}: the model has no more positions)"
        parts.append(f"a context of {plan.context}{note} with {plan.kv_type} KV")
        return ", ".join(parts) + ("." if plan.fits else ", which is more than the free memory.")


def place(needs: Needs, budget: MemoryBudget) -> Placement:
    """Whatever the config states is kept; the rest is the best that the budget allows."""
    return _Planner(needs, budget).plan()
