"""llama.cpp's own chain of samplers, for requests that need more than the engine's quick one has."""

import ctypes
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import llama_cpp
import numpy as np
from numpy.typing import NDArray

from appliance.engine.job import Chain, Logits, SamplerName, Sampling
from appliance.engine.llama.model import Vocabulary

_CANDIDATE = np.dtype([("id", np.int32), ("logit", np.float32), ("p", np.float32)])
_MIROSTAT_ESTIMATE = 100  # the tokens from which it estimates the distribution's shape
_MAX_FOR_INFILL = 256  # it compares every pair of candidates


class _Native:
    def __init__(self, handle: Any) -> None:
        self.handle = handle
        weakref.finalize(self, llama_cpp.llama_sampler_free, handle).atexit = False


@functools.lru_cache(8)
def _fresh_dry(
    vocabulary: "weakref.ref[Vocabulary]",
    settings: tuple[float, float, int, int],
    breakers: tuple[str, ...],
    _scope: str,
) -> _Native:
    """Kept, since making one searches the whole vocabulary while every stream waits."""
    texts = (ctypes.c_char_p * len(breakers))(*(text.encode() for text in breakers))
    alive = vocabulary()
    assert alive
    return _Native(llama_cpp.llama_sampler_init_dry(alive.handle, *settings, texts, len(breakers)))


class SamplerChain:
    """One job's. Make it and use it in the engine's thread, where the model cannot go away."""

    def __init__(
        self,
        sampling: Sampling,
        chain: Chain,
        vocabulary: Vocabulary,
        prompt: list[int],
        seed: int,
        scope: str,
    ) -> None:
        self._scope = scope
        self._sampling, self._chain, self._vocabulary, self._seed = sampling, chain, vocabulary, seed
        longest = 1 << (len(prompt) + sampling.max_tokens).bit_length()  # rounded, for `_fresh_dry`
        self._repeat_window, self._dry_window = (
            longest if size < 0 else min(size, longest)
            for size in (chain.repeat_last_n, chain.dry_penalty_last_n)
        )
        names = [] if chain.mirostat else [name for name in chain.samplers if self._acts(name)]
        # If the chain begins by keeping the best few, it need not be handed the rest.
        self.needs_best = sampling.top_k if names[:1] == ["top_k"] else 0
        self._native = _Native(llama_cpp.llama_sampler_chain_init(llama_cpp.llama_sampler_chain_params(True)))
        for sampler in self._samplers(names):
            llama_cpp.llama_sampler_chain_add(self._native.handle, sampler)
        remembered = max(self._repeat_window * ("penalties" in names), self._dry_window * ("dry" in names))
        self.accept([token for token in prompt[max(len(prompt) - remembered, 0) :] if token >= 0])

    def _acts(self, name: SamplerName) -> bool:
        sampling, chain = self._sampling, self._chain
        penalties = sampling.repetition_penalty != 1, sampling.frequency_penalty, sampling.presence_penalty
        conditions: dict[SamplerName, object] = {
            "penalties": self._repeat_window and any(penalties),
            "dry": self._dry_window and chain.dry_multiplier,
            "top_n_sigma": chain.top_n_sigma > 0,
            "infill": self._vocabulary.eos >= 0,  # without one, it aborts
        }
        return bool(conditions.get(name, True))

    def _samplers(self, names: list[SamplerName]) -> Iterator[Any]:
        sampling, chain, seed, vocabulary = self._sampling, self._chain, self._seed, self._vocabulary
        dry = chain.dry_multiplier, chain.dry_base, chain.dry_allowed_length, self._dry_window
        makers: dict[SamplerName, Callable[[], Any]] = {
            "penalties": lambda: llama_cpp.llama_sampler_init_penalties(
                vocabulary.size,
                self._repeat_window,
                sampling.repetition_penalty,
                sampling.frequency_penalty,
                sampling.presence_penalty,
            ),
            "dry": lambda: llama_cpp.llama_sampler_clone(
                _fresh_dry(weakref.ref(vocabulary), dry, chain.dry_sequence_breakers, self._scope).handle
            ),
            "top_n_sigma": lambda: llama_cpp.llama_sampler_init_top_n_sigma(chain.top_n_sigma),
            "top_k": lambda: llama_cpp.llama_sampler_init_top_k(sampling.top_k),
            "typ_p": lambda: llama_cpp.llama_sampler_init_typical(chain.typical_p, chain.min_keep),
            "top_p": lambda: llama_cpp.llama_sampler_init_top_p(sampling.top_p, chain.min_keep),
            "min_p": lambda: llama_cpp.llama_sampler_init_min_p(sampling.min_p, chain.min_keep),
            "xtc": lambda: llama_cpp.llama_sampler_init_xtc(
                chain.xtc_probability, chain.xtc_threshold, chain.min_keep, seed
            ),
            "temperature": lambda: llama_cpp.llama_sampler_init_temp_ext(
                sampling.temperature, chain.dynatemp_range, chain.dynatemp_exponent
            ),
            "infill": lambda: llama_cpp.llama_sampler_init_infill(vocabulary.handle),
        }
        for name in names:
            if name == "infill":
                yield llama_cpp.llama_sampler_init_top_k(_MAX_FOR_INFILL)
            if name != "adaptive_p":  # it draws, so it comes last wherever it is named
                yield makers[name]()
        if chain.mirostat:
            yield llama_cpp.llama_sampler_init_temp(sampling.temperature)
            rates = seed, chain.mirostat_tau, chain.mirostat_eta
            if chain.mirostat == 1:
                yield llama_cpp.llama_sampler_init_mirostat(vocabulary.size, *rates, _MIROSTAT_ESTIMATE)
            else:
                yield llama_cpp.llama_sampler_init_mirostat_v2(*rates)
        elif "adaptive_p" in names:
            yield llama_cpp.llama_sampler_init_adaptive_p(chain.adaptive_target, chain.adaptive_decay, seed)
        else:
            yield llama_cpp.llama_sampler_init_dist(seed)

    def accept(self, tokens: list[int]) -> None:
        for token in tokens:
            llama_cpp.llama_sampler_accept(self._native.handle, token)

    def draw(self, tokens: NDArray[np.integer], logits: Logits) -> tuple[int, NDArray[Any]]:
        """One of these tokens, and the `id` and `p` of those that it was drawn from."""
        candidates = np.zeros(len(tokens), _CANDIDATE)
        candidates["id"], candidates["logit"] = tokens, logits
        data = candidates.ctypes.data_as(llama_cpp.llama_token_data_p)
        array = llama_cpp.llama_token_data_array(data=data, size=len(tokens), selected=-1, sorted=False)
        llama_cpp.llama_sampler_apply(self._native.handle, ctypes.byref(array))
        first = ctypes.cast(array.data, ctypes.c_void_p).value or 0
        skipped = (first - candidates.ctypes.data) // _CANDIDATE.itemsize
        left = candidates[skipped : skipped + array.size]  # XTC drops the first ones
        return int(left["id"][array.selected]), left
