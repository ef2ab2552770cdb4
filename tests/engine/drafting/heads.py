"""Tiny models with each kind of head, on the CPU or with all that can stay there on a card."""

from contextlib import ExitStack, closing, contextmanager

from appliance.engine.drafting.speculator import Speculator
from appliance.engine.engine import Engine
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.heads.kinds import context_for
from appliance.engine.llama.model import Model, Offload
from appliance.engine.loading.warm_up import Rehearsal
from appliance.models.gguf_header import read_header
from tests.engine.rig import Free
from tests.support.random_weights import tiny_models

PAIRS = {
    "its own head": ("counting", "counting"),
    "a separate head": ("counting-alone", "counting-head"),
    "a head that borrows the cache": ("window", "window-head"),
    "a head that depends on its cache": ("recurrent", "recurrent"),
    "EAGLE-3": ("counting-alone", "counting-eagle"),
    "DFlash": ("counting-for-dflash", "counting-dflash"),
}


def model_at(name, card=None):
    return closing(Model(tiny_models.path(name), Offload({card: 99} if card else {}), mtp=True))


@contextmanager
def opened(pair, card=None):
    names = PAIRS[pair]
    with ExitStack() as stack:
        models = {name: stack.enter_context(model_at(name, card)) for name in set(names)}
        model, head = map(models.get, names)
        checkpoints = bool(card) and model.is_recurrent
        options = ContextOptions(2048, 4, 64, threads=1, rollback=3, spare_sequence=checkpoints)
        make = context_for(*(read_header(tiny_models.path(name)) for name in names))
        context = stack.enter_context(closing(make(model, head, options)))
        if card:
            kept = Rehearsal(context).keep_on_card(checkpoints=checkpoints, timed=False)
            assert ("hidden states" in kept) == (pair not in ("EAGLE-3", "a head that borrows the cache"))
        yield model, context


@contextmanager
def engine_of(pair, card=None, drafts=True):
    with opened(pair, card) as (model, context):
        speculator = Speculator(context.is_recurrent, context, Free("model"), context.rollback)
        with closing(Engine(context, model.vocabulary, None, speculator if drafts else None)) as engine:
            yield engine
