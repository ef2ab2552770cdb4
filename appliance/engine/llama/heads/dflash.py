"""A DFlash head, which guesses a whole block of tokens in one pass, from the inputs of several layers."""

from collections.abc import Sequence
from dataclasses import replace

import llama_cpp
import numpy as np

from appliance.engine.architectures import HEAD_BATCH
from appliance.engine.job import likeliest
from appliance.engine.kv_cache import MAX_DRAFT, Chunk
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.heads.head import Entry, HeadContext, Source, layer_inputs
from appliance.engine.llama.heads.headed import HeadedContext
from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError


class DflashContext(HeadedContext):
    def __init__(
        self, model: Model, head: Model, options: ContextOptions, layers: list[int], block: int, causal: bool
    ) -> None:
        self._layers, self._width = layers, model.vector_size
        self.longest_draft = min(block - 1, MAX_DRAFT)
        self._mask = llama_cpp.llama_vocab_mask(head.vocabulary.handle)
        if self._mask < 0:
            raise ApplianceError("The DFlash head names no mask token.")
        super().__init__(model, head, options)
        llama_cpp.llama_set_causal_attn(self._head.handle, causal)

    def _open(self, model: Model, head: Model, options: ContextOptions) -> HeadContext:
        for layer in self._layers:
            llama_cpp.llama_set_embeddings_layer_inp(self.handle, layer, True)
        own = replace(options, batch_size=HEAD_BATCH["dflash"], ubatch_size=None)
        return HeadContext(head, own, self, is_mtp=False, rows_each=1 + self.longest_draft)

    def states_on_card(self, wanted: bool) -> bool:
        in_order = self._layers == sorted(set(self._layers))  # as the card's rows have them
        llama_cpp.llama_set_embeddings_layer_inp_dev(self.handle, wanted and in_order)
        self._has_states_on_card = llama_cpp.llama_supports_embd_row(self._head.handle)
        if not self._has_states_on_card:
            llama_cpp.llama_set_embeddings_layer_inp_dev(self.handle, False)
        return self._has_states_on_card

    def _follow(self, chunks: Sequence[Chunk]) -> None:
        """Reading only projects the states into the head's cache, so it is never put off."""
        places = [(chunk.sequence, chunk.start + at) for chunk in chunks for at in range(len(chunk.tokens))]
        states: Sequence[Source] = range(len(places))
        if not self._has_states_on_card:
            states = [*np.hstack([layer_inputs(self, at, len(places), self._width) for at in self._layers])]
        for chunk in chunks:
            if self._head.length(chunk.sequence) != chunk.start:  # as after a picture
                self._head.cut(chunk.sequence, 0)
        self._feed([Entry(*place, None, state) for place, state in zip(places, states, strict=True)])

    def guess(self, wanted: dict[int, tuple[list[int], int]]) -> dict[int, list[int]]:
        blocks = [
            Chunk(sequence, length, [tokens[-1], *[self._mask] * count], 1 + count)
            for sequence, (tokens, count) in wanted.items()
            if (length := self._head.length(sequence))
        ]
        if not blocks:
            return {}
        if not self._head.launch(blocks):
            self._forget()
            return {}
        rows, drafts = iter(self._head.collect()), {}
        for block in blocks:
            drafts[block.sequence] = [likeliest(next(rows)) for _ in block.tokens][1:]
            self._head.cut(block.sequence, block.start)
        return drafts
