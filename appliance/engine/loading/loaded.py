"""A model in memory, with the engine that runs it."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

from appliance.engine.drafting.draft_model import DraftModel
from appliance.engine.drafting.speculator import Speculator
from appliance.engine.embedder import Embedder, Pooling
from appliance.engine.engine import Engine
from appliance.engine.fit.footprint import EXPERT_TENSORS
from appliance.engine.fit.model_fit import ModelFit
from appliance.engine.fit.placement import Placement
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions, Rope
from appliance.engine.llama.heads.headed import HeadedContext
from appliance.engine.llama.heads.kinds import context_for
from appliance.engine.llama.heads.mtp import MtpContext
from appliance.engine.llama.model import Model, Offload
from appliance.engine.llama.projector import Projector
from appliance.engine.loading.warm_up import Rehearsal
from appliance.engine.prefixes.identity import state_identity
from appliance.engine.prefixes.prefix_cache import ModelPrefixes, PrefixCache
from appliance.engine.stepper import StepOptions
from appliance.errors import ApplianceError
from appliance.models.entry import ModelEntry
from appliance.system.cores import default_threads

log = logging.getLogger(__name__)


@dataclass
class LoadedModel:
    entry: ModelEntry
    placement: Placement
    engine: Engine | Embedder
    _resources: ExitStack
    projector: Projector | None = None

    def close(self) -> None:
        """Blocks until the current step has ended and the memory is free."""
        self._resources.close()

    @property
    def broken(self) -> bool:
        return isinstance(self.engine, Engine) and self.engine.broken


def load(fit: ModelFit, prefixes: PrefixCache | None = None) -> LoadedModel:
    """Blocks for as long as the weights take to read. Tries smaller when memory is refused."""
    failures: list[ApplianceError] = []
    for placement in _attempts(fit):
        try:
            return _load(fit, placement, prefixes)
        except ApplianceError as error:
            failures.append(error)
            if not placement.layers and "alloc" not in str(error):
                break
            log.warning("%s did not load as planned. %s %s", fit.entry.id, placement.summary, error)
    raise failures[-1]


def _attempts(fit: ModelFit) -> Iterator[Placement]:
    """Drivers report more free memory than they can hand out, so shrink from what was asked for."""
    placement = fit.placement()
    yield placement
    for share in (0.85, 0.7, 0.5, 0):
        devices = {name: int(size * share) for name, size in placement.device_bytes.items() if share}
        ram = fit.budget.ram if placement.layers else int(placement.total_ram * 0.75)
        smaller = fit.placement(replace(fit.budget, ram=ram, devices=devices))
        if (smaller.device_bytes, smaller.ram_bytes) != (placement.device_bytes, placement.ram_bytes):
            yield (placement := smaller)


def open_model(fit: ModelFit, placement: Placement, entry: ModelEntry | None = None) -> Model:
    moved = "|".join(map(str, range(placement.cpu_expert_layers)))
    offload = Offload(
        {fit.devices[name]: count for name, count in placement.layers.items()},
        rf"blk\.({moved})\.{EXPERT_TENSORS}" if moved else None,
        placement.load_mode,
        pins=bool(placement.pinned_bytes or not placement.uploads_weights),
        leaves_table_on_disk=bool(placement.on_disk_bytes),
    )
    return Model((entry or fit.entry).path, offload, mtp=placement.mtp)


def context_options(placement: Placement, entry: ModelEntry) -> ContextOptions:
    config, pooling = entry.config, Pooling.of(entry)
    return ContextOptions(
        placement.context,
        placement.parallel,
        placement.batch_size,
        config.threads,
        config.flash_attention,
        placement.kv_type,
        pooling.kind if pooling else 0,
        ubatch_size=placement.ubatch_size,
        rollback=placement.rollback,
        expert_cache_bytes=placement.expert_cache_bytes,
        expert_cache_cpu_share=placement.expert_cache_cpu_share,
        rope=Rope(config.rope_scaling, config.rope_scale) if config.rope_scale else None,
        spare_sequence=placement.checkpoints_on_card,
    )


def _open(
    resources: ExitStack, fit: ModelFit, placement: Placement, entry: ModelEntry
) -> tuple[Model, Context]:
    model = resources.enter_context(closing(open_model(fit, placement, entry)))
    model.add_adapters(entry.config.adapters)
    options, context = context_options(placement, entry), None
    # A worker forgets every graph when one context's buffer grows, and hangs up on the other's next reuse.
    if fit.entry.config.workers and (placement.mtp or placement.draft or entry is not fit.entry):
        options = replace(options, reuses_graphs=False)
    if entry.draft and placement.draft and placement.draft.mtp:
        make = context_for(entry.header(), entry.draft.header())
        head = resources.enter_context(closing(open_model(fit, placement.draft, entry.draft)))
        context = make(model, head, options)
    elif placement.mtp:
        context = MtpContext(model, model, options)
    opened = resources.enter_context(closing(context or Context(model, options)))
    if placement.layers and not options.pooling:
        _rehearse(opened, fit, placement, entry)
    return model, opened


def _rehearse(context: Context, fit: ModelFit, placement: Placement, entry: ModelEntry) -> None:
    rehearsal, wanted = Rehearsal(context), entry.config.keep_on_gpu
    # With layers on the CPU, the card is not what a step waits for.
    if wanted or (wanted is None and not placement.cpu_layers):
        kept = rehearsal.keep_on_card(checkpoints=placement.checkpoints_on_card, timed=not wanted)
        log.info("%s keeps on the card: %s", entry.id, ", ".join(kept) or "only its weights and caches")
    backends = {fit.devices[name].backend for name in placement.layers}
    if backends != {"RPC"}:  # a worker may be a CPU, which would take minutes
        rehearsal.warm_up(every_width="Vulkan" in backends)
    context.stats.reset()


def _draft_model(
    resources: ExitStack, fit: ModelFit, placement: Placement | None, model: Model
) -> DraftModel | None:
    entry = fit.entry.draft
    if not (entry and placement):
        return None
    draft, draft_context = _open(resources, fit, placement, entry)
    ours, theirs = model.vocabulary.pieces, draft.vocabulary.pieces
    # Models of one family differ in a few special tokens, and in padding.
    if sum(map(bytes.__eq__, ours, theirs)) < 0.99 * max(len(ours), len(theirs)):
        raise ApplianceError(f"{entry.id} cannot draft for {fit.entry.id}: their vocabularies differ.")
    return DraftModel(draft_context, min(len(ours), len(theirs)))


def _projector(resources: ExitStack, fit: ModelFit, placement: Placement, model: Model) -> Projector | None:
    if not (path := fit.entry.projector):
        return None
    device = fit.devices[name] if (name := placement.projector_device) else None
    options = context_options(placement, fit.entry)
    threads = options.threads or default_threads()
    return resources.enter_context(closing(Projector(path, model, device, threads, options.largest_ubatch)))


def _load(fit: ModelFit, placement: Placement, prefixes: PrefixCache | None) -> LoadedModel:
    entry = fit.entry
    with ExitStack() as resources:
        model, context = _open(resources, fit, placement, entry)
        if pooling := Pooling.of(entry):
            embedder = resources.enter_context(closing(Embedder(context, model, pooling)))
            return LoadedModel(entry, placement, embedder, resources.pop_all())
        projector = _projector(resources, fit, placement, model)
        head = context if isinstance(context, HeadedContext) else None
        drafter = head or _draft_model(resources, fit, placement.draft, model)
        speculator = Speculator(context.is_recurrent, drafter, rollback=context.rollback)
        identity = state_identity(entry, placement.kv_type, placement.context, bool(head))
        own = ModelPrefixes(prefixes, identity) if prefixes else None
        options = StepOptions(placement.checkpoint_bytes, placement.uploads_weights)
        engine = Engine(
            context, model.vocabulary, own, speculator if entry.config.speculate else None, options
        )
        resources.callback(engine.close)
        return LoadedModel(entry, placement, engine, resources.pop_all(), projector)
