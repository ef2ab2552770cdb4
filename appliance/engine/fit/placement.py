"""Chooses layers, context and KV type."""

from dataclasses import dataclass, field

from appliance.engine.fit.footprint import Footprint
from appliance.models.config import KvType, ModelConfig

# Models are trained for contexts whose memory no home PC has, so going further is the owner's choice.
GPU_CONTEXT, CPU_CONTEXT = 32768, 16384
# A shorter context costs more than slower layers do.
SHORTEST_WORTH_A_GPU, SHORTEST = 8192, 2048


@dataclass(frozen=True)
class Room:
    """Bytes that a model may take."""

    ram: int
    devices: dict[str, int] = field(default_factory=dict)  # the best first

    def without(self, other: "Placement") -> "Room":
        devices = {name: size - other.device_bytes.get(name, 0) for name, size in self.devices.items()}
        return Room(self.ram - other.ram_bytes, devices)


@dataclass(frozen=True)
class Placement:
    context: int
    kv_type: KvType
    layers: dict[str, int]  # by device, in the model's order; the output counts as one more layer
    cpu_layers: int
    cpu_expert_layers: int  # the first layers, whose experts stay in RAM
    device_bytes: dict[str, int]
    ram_bytes: int
    mapped_bytes: int  # the weights among `ram_bytes`, which the system counts as free
    whole: bool  # nothing was given up for lack of memory
    fits: bool
    summary: str

    @property
    def expected_bytes(self) -> dict[str, int]:
        return self.device_bytes | {"RAM": self.ram_bytes}


@dataclass(frozen=True)
class _Shape:
    """One candidate, before it is packed onto devices."""

    context: int
    kv_type: KvType
    cpu_expert_layers: int


class _Planner:
    def __init__(self, footprint: Footprint, config: ModelConfig, trained_context: int, room: Room) -> None:
        self.footprint, self.config, self.room = footprint, config, room
        self.devices = {} if config.gpu_layers == 0 else room.devices
        self.wish = config.context or min(trained_context, GPU_CONTEXT if self.devices else CPU_CONTEXT)
        self.units = len(footprint.layers) + 1
        self.wanted = self.units if config.gpu_layers is None else min(config.gpu_layers, self.units)

    def contexts(self, shortest: int) -> list[tuple[int, KvType]]:
        """From the best down: a smaller KV type is given up first, then length."""
        config = self.config
        can_shrink = self.footprint.quantizable_kv and config.flash_attention is not False
        small = config.kv_type or ("q8_0" if can_shrink else "f16")
        options = [(self.wish, config.kv_type or "f16"), (self.wish, small)]
        while not config.context and options[-1][0] // 2 >= shortest:
            options.append((options[-1][0] // 2, small))
        return options

    def cost(self, unit: int, shape: _Shape) -> int:
        """On a device."""
        if unit == self.units - 1:
            return self.footprint.output
        layer = self.footprint.layers[unit]
        experts = layer.experts if unit >= shape.cpu_expert_layers else 0
        return layer.dense + experts + layer.memory(shape.context, shape.kv_type, self.config)

    def pack(self, shape: _Shape, devices: dict[str, int]) -> dict[str, int]:
        """llama.cpp offloads the last layers, so fill the best device from the end."""
        counts, placed = {}, 0
        for name, free in devices.items():
            free -= self.footprint.scratch(shape.context, self.config, pipelined=len(devices) > 1)
            before = placed
            while placed < self.wanted and (free := free - self.cost(self.units - 1 - placed, shape)) >= 0:
                placed += 1
            counts[name] = placed - before
        return counts

    def all_fit(self, shape: _Shape) -> bool:
        return sum(self.pack(shape, self.devices).values()) == self.wanted

    def choose_shape(self) -> _Shape:
        if not self.devices:
            shapes = [_Shape(*option, 0) for option in self.contexts(SHORTEST)]
            return next((shape for shape in shapes if self.placement(shape, {}).fits), shapes[-1])
        # Experts are most of the weights and few are read per token, so they go before anything else does.
        moved = [0]
        if self.config.cpu_expert_layers is not None:
            moved = [min(self.config.cpu_expert_layers, self.units - 1)]
        elif self.footprint.has_experts:
            moved = list(range(self.units))
        shapes = [_Shape(*option, count) for option in self.contexts(SHORTEST_WORTH_A_GPU) for count in moved]
        return next(filter(self.all_fit, shapes), shapes[-1])

    def choose_layers(self, shape: _Shape) -> dict[str, int]:
        counts = self.pack(shape, self.devices)
        total = sum(counts.values()) if self.config.gpu_layers is None else self.wanted
        # The owner's word stands even where we expect it not to fit; workers are listed to be used.
        if self.devices and (self.config.split or self.config.workers or total > sum(counts.values())):
            weights = self.config.split or [max(size, 1) for size in self.devices.values()]
            shared = dict(zip(self.devices, _apportion(total, weights[: len(self.devices)]), strict=False))
            if self.config.split or self.config.gpu_layers or self.placement(shape, shared).fits:
                return shared
        return counts

    def placement(self, shape: _Shape, counts: dict[str, int]) -> Placement:
        footprint, sequences = self.footprint, self.config.parallel
        layers = {name: count for name, count in reversed(counts.items()) if count}
        on_cpu = unit = self.units - sum(layers.values())
        pipelined = len(layers) > 1 and not (on_cpu or shape.cpu_expert_layers)
        scratch = footprint.scratch(shape.context, self.config, pipelined=pipelined)
        device_bytes = {}
        for name, count in layers.items():
            device_bytes[name] = scratch + sum(self.cost(u, shape) for u in range(unit, unit + count))
            unit += count
        mapped = footprint.embeddings + (0 if layers or footprint.tied else footprint.output)
        mapped += sum(layer.dense for layer in footprint.layers[:on_cpu])
        mapped += sum(layer.experts for layer in footprint.layers[: max(on_cpu, shape.cpu_expert_layers)])
        ram = mapped + scratch + footprint.logits(sequences)
        ram += sum(
            layer.memory(shape.context, shape.kv_type, self.config) for layer in footprint.layers[:on_cpu]
        )
        fits = ram <= self.room.ram and all(size <= self.devices[name] for name, size in device_bytes.items())
        best = _Shape(self.wish, self.config.kv_type or "f16", self.config.cpu_expert_layers or 0)
        whole = fits and shape == best and sum(layers.values()) == (self.wanted if self.devices else 0)
        moved = shape.cpu_expert_layers if layers else 0
        summary = self.describe(shape, layers, moved, fits)
        return Placement(
            shape.context,
            shape.kv_type,
            layers,
            on_cpu,
            moved,
            device_bytes,
            ram,
            mapped,
            whole,
            fits,
            summary,
        )

    def describe(self, shape: _Shape, layers: dict[str, int], moved: int, fits: bool) -> str:
        offloaded = sum(layers.values())
        parts = ["All on the CPU"]
        if layers:
            share = "All layers" if offloaded == self.units else f"{offloaded} of {self.units} layers"
            parts = [f"{share} on {' and '.join(layers)}"]
        if moved:
            parts.append(f"the experts of {moved} layers in RAM")
        reduced = f" (down from {self.wish})" if shape.context < self.wish else ""
        parts.append(f"a context of {shape.context}{reduced} with {shape.kv_type} KV")
        return ", ".join(parts) + ("." if fits else ", which is more than the free memory.")


def _apportion(total: int, weights: list[float] | list[int]) -> list[int]:
    ends = [round(total * sum(weights[: index + 1]) / sum(weights)) for index in range(len(weights))]
    return [end - start for start, end in zip([0, *ends], ends, strict=False)]


def place(footprint: Footprint, config: ModelConfig, trained_context: int, room: Room) -> Placement:
    """Whatever the config states is kept; the rest is the best that the room allows."""
    planner = _Planner(footprint, config, trained_context, room)
    shape = planner.choose_shape()
    return planner.placement(shape, planner.choose_layers(shape))
