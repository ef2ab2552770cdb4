"""Compares a device's answer with the CPU's, on the starter model."""

from collections.abc import Callable
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from appliance.engine.kv_cache import Chunk
from appliance.engine.llama import kernels
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.model import Model, Offload
from appliance.errors import ApplianceError
from appliance.models.starter import starter_path

_TEXT = (
    "The keeper climbed ninety steps each evening, wound the brass clockwork, trimmed seven wicks, "
    "and wrote the weather in a green book before the herring boats came home. "
    "In winter the supply ship was often late, so his daughter learned to smoke fish, mend nets and read the "
    "clouds. One night in March a storm broke the great lens, and the two of them stood on the gallery until "
    "dawn, swinging lanterns to warn the sailors away from the rocks. No ship was lost. Years later, when a "
    "newspaper asked her what she remembered of her father, she said that the keeper climbed ninety steps "
    "each evening, wound the brass clockwork, trimmed seven wicks, and wrote the weather in a green book."
)
_EVERY_LAYER = 999
# A GPU multiplies a batch in tiles of up to 128 tokens, so this one has a whole tile and a ragged one.
_BATCH, _ROWS, _STEPS = 139, 8, 4

Rows = NDArray[np.float64]


def _answer(device: Device | None, progress: Callable[[], None]) -> list[Rows]:
    """Log probabilities from a batch, and from single tokens: a GPU has other kernels for each."""
    offload = Offload({device: _EVERY_LAYER} if device else {})
    with (
        closing(Model(starter_path(), offload)) as model,
        closing(Context(model, ContextOptions(256, sequences=1, batch_size=256))) as context,
    ):
        tokens = model.vocabulary.tokenize(_TEXT)
        steps = [Chunk(0, at, [tokens[at]], 1) for at in range(_BATCH, _BATCH + _STEPS)]
        rows = []
        for chunk in (Chunk(0, 0, tokens[:_BATCH], _ROWS), *steps):
            progress()
            if (logits := context.decode([chunk])) is None:
                raise ApplianceError("The context had no room.")
            rows += [np.array(row, np.float64) for row in logits]
    with np.errstate(all="ignore"):
        logprobs = np.array(rows) - np.logaddexp.reduce(rows, axis=1, keepdims=True)
    return [logprobs[:_ROWS], logprobs[_ROWS:]]


def divergence(device: Device, progress: Callable[[], None] = lambda: None) -> float:
    """Kullback-Leibler's, in nats a token, for the batch or the steps, whichever is worse.

    It weighs each token by how likely it is, so the rounding that moves unlikely ones hardly counts.
    """
    kernels.use("off")
    pairs = zip(_answer(None, progress), _answer(device, progress), strict=True)
    with np.errstate(all="ignore"):
        worst = np.max([(np.exp(right) * (right - given)).sum(axis=1).mean() for right, given in pairs])
    return float(np.nan_to_num(worst, nan=np.finfo(np.float64).max))
