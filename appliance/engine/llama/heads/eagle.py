"""An EAGLE-3 head. It guesses as a multi-token prediction head does, from the inputs of three layers."""

from collections.abc import Sequence
from dataclasses import replace

import llama_cpp
import numpy as np

from appliance.engine.architectures import HEAD_BATCH
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.heads.head import HeadContext, Source, hidden_states, layer_inputs
from appliance.engine.llama.heads.mtp import MtpContext
from appliance.engine.llama.model import Model


class EagleContext(MtpContext):
    def __init__(self, model: Model, head: Model, options: ContextOptions, layers: list[int]) -> None:
        self._layers = layers
        super().__init__(model, head, options)

    def _open(self, model: Model, head: Model, options: ContextOptions) -> HeadContext:
        self._width = model.vector_size
        self._beyond = llama_cpp.llama_model_n_layer(model.handle)  # stands for the last layer's output
        for layer in self._layers:
            if layer < self._beyond:
                llama_cpp.llama_set_embeddings_layer_inp(self.handle, layer, True)
            else:
                llama_cpp.llama_set_embeddings_nextn(self.handle, True, False)
        own = replace(options, batch_size=HEAD_BATCH["eagle3"], ubatch_size=None)
        return HeadContext(head, own, self, is_mtp=False)

    def states_on_card(self, wanted: bool) -> bool:
        """llama.cpp's encoder reads only from the host."""
        return False

    def _states(self, count: int) -> Sequence[Source]:
        parts = [
            layer_inputs(self, layer, count, self._width)
            if layer < self._beyond
            else hidden_states(self, count, self._width)
            for layer in self._layers
        ]
        return [*self._head.encode(np.hstack(parts))]
