"""llama.cpp's further samplers, under the names that llama-server and Ollama share."""

import math
from typing import Annotated, Any

from msgspec import DecodeError, Meta, Struct, json

from appliance.engine.job import Chain, SamplerName
from appliance.errors import invalid

_Breakers = Annotated[list[str], Meta(max_length=64)]
_MAX_VALUE = 2**24
# As with the other sampling values, one that is out of range is clamped.
_RANGES = {
    "repeat_last_n": (-1, _MAX_VALUE),
    "dry_multiplier": (0, 1000),
    "dry_base": (-math.inf, 1000),
    "dry_allowed_length": (0, _MAX_VALUE),
    "dry_penalty_last_n": (-1, _MAX_VALUE),
    "top_n_sigma": (-1, 1000),
    "typical_p": (0, 1),
    "xtc_probability": (0, 1),
    "xtc_threshold": (0, 1),
    "dynatemp_range": (0, 100),
    "dynatemp_exponent": (0, 100),
    "mirostat": (0, 2),
    "mirostat_tau": (0, 100),
    "mirostat_eta": (0, 100),
    "adaptive_target": (-1, 1),
    "adaptive_decay": (0, 0.99),
    "min_keep": (0, _MAX_VALUE),
}
# Each sampler's letter, then its names without their underscores.
_SPELLINGS: dict[SamplerName, str] = {
    "penalties": "e penalties",
    "dry": "d dry",
    "top_n_sigma": "s topnsigma",
    "top_k": "k topk",
    "typ_p": "y typp typ typicalp",
    "top_p": "p topp nucleus",
    "min_p": "m minp",
    "xtc": "x xtc",
    "temperature": "t temperature temp",
    "infill": "i infill",
    "adaptive_p": "a adaptivep",
}
_NAMED = {word: name for name, words in _SPELLINGS.items() for word in words.split()}


class SharedSamplers(Struct, kw_only=True):
    """Those that Ollama has, or had."""

    repeat_last_n: int | None = None
    typical_p: float | None = None
    mirostat: int | None = None
    mirostat_tau: float | None = None
    mirostat_eta: float | None = None

    def _settings(self) -> dict[str, Any]:
        return {
            name: min(max(value, lowest), highest)
            for name, (lowest, highest) in _RANGES.items()
            if (value := getattr(self, name, None)) is not None
        }

    def chain(self) -> Chain | None:
        """None unless one of them is turned on."""
        chain = Chain(**(settings := self._settings()))
        is_on = (
            *(chain.dry_multiplier, chain.xtc_probability, chain.dynatemp_range, chain.mirostat),
            *(chain.top_n_sigma > 0, chain.typical_p < 1, chain.min_keep > 1, chain.post_sampling_probs),
            *(chain.repeat_last_n != Chain.repeat_last_n, "samplers" in settings),
        )
        return chain if any(is_on) else None


class Samplers(SharedSamplers, kw_only=True):
    samplers: Annotated[list[str], Meta(max_length=32)] | Annotated[str, Meta(max_length=32)] | None = None
    dry_multiplier: float | None = None
    dry_base: float | None = None
    dry_allowed_length: int | None = None
    dry_penalty_last_n: int | None = None
    # SillyTavern sends some servers the list as JSON in a string.
    dry_sequence_breakers: _Breakers | str | None = None
    top_n_sigma: float | None = None
    xtc_probability: float | None = None
    xtc_threshold: float | None = None
    dynatemp_range: float | None = None
    dynatemp_exponent: float | None = None
    adaptive_target: float | None = None
    adaptive_decay: float | None = None
    min_keep: int | None = None

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        if settings.get("dry_base", 1) < 1:
            del settings["dry_base"]
        if self.dry_multiplier and (breakers := self.dry_sequence_breakers) is not None:
            settings["dry_sequence_breakers"] = _breakers(breakers)
        if self.samplers is not None:
            # Clients list samplers that llama.cpp once had, such as tfs_z. It skips them too.
            words = (word.lower().replace("_", "").replace("-", "") for word in self.samplers)
            settings["samplers"] = tuple(_NAMED[word] for word in words if word in _NAMED)
        return settings


def _breakers(given: list[str] | str) -> tuple[str, ...]:
    try:
        texts = given if isinstance(given, list) else json.decode(given, type=_Breakers)
    except DecodeError as error:
        raise invalid("dry_sequence_breakers", "Expected a list of up to 64 strings.") from error
    # llama.cpp would cut one at 40 bytes, which may be inside a character.
    return tuple(text.encode()[:40].decode(errors="ignore") for text in texts)
