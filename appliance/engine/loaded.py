"""A model in memory, with the engine that runs it."""

from contextlib import ExitStack
from dataclasses import dataclass

from appliance.engine.engine import Engine
from appliance.engine.llama.context import Context, ContextOptions
from appliance.engine.llama.library import convert_to_q8
from appliance.engine.llama.model import Model
from appliance.models.catalogue import ModelEntry
from appliance.models.starter import packaged_starter


@dataclass
class LoadedModel:
    entry: ModelEntry
    engine: Engine
    _resources: ExitStack

    def close(self) -> None:
        """Blocks until the current step has ended and the memory is free."""
        self._resources.close()


def load(entry: ModelEntry) -> LoadedModel:
    """Blocks for as long as the weights take to read."""
    if entry.needs_conversion:
        convert_to_q8(packaged_starter(), entry.path)
    config = entry.config
    options = ContextOptions(
        entry.context, config.parallel, threads=config.threads, flash_attention=config.flash_attention
    )
    with ExitStack() as resources:
        model = Model(entry.path, gpu_layers=config.gpu_layers)
        resources.callback(model.close)
        context = Context(model, options)
        resources.callback(context.close)
        engine = Engine(context, model.vocabulary)
        resources.callback(engine.close)
        return LoadedModel(entry, engine, resources.pop_all())
