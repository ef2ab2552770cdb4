"""Sampling values as llama-server reports them."""

from dataclasses import asdict
from typing import Any

from appliance.engine.job import Chain, Sampling

_RANDOM_SEED = 2**32 - 1


def generation_settings(sampling: Sampling) -> dict[str, Any]:
    return asdict(sampling.chain or Chain()) | {
        "seed": _RANDOM_SEED if sampling.seed is None else sampling.seed,
        "temperature": sampling.temperature,
        "top_k": sampling.top_k,
        "top_p": sampling.top_p,
        "min_p": sampling.min_p,
        "repeat_penalty": sampling.repetition_penalty,
        "presence_penalty": sampling.presence_penalty,
        "frequency_penalty": sampling.frequency_penalty,
        "n_predict": sampling.max_tokens,
        "max_tokens": sampling.max_tokens,
        "ignore_eos": sampling.ignore_eos,
        "n_probs": sampling.top_logprobs or 0,
        "logit_bias": [{"token": token, "bias": bias} for token, bias in sampling.logit_bias.items()],
    }
