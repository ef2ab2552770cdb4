"""How often a mixture's tokens come back to the same experts."""

import functools
from dataclasses import dataclass


@dataclass(frozen=True)
class Routing:
    locality: float  # fitted to hit rates; at 0, every expert is as likely as any other at any time

    def miss_rate(self, cached: float, cpu_share: float = 0) -> float:
        """Of a cache that holds this share of the experts, those used of late.

        A miss that the CPU computes does not enter it, so it then follows a change of topic more slowly.
        """
        return (1 - cached) / (1 + self.locality * (1 - cpu_share / 2) * cached)

    @functools.lru_cache(maxsize=4096)  # noqa: B019 (a routing is a constant)
    def touched(self, active: float, tokens: int) -> float:
        """The share of a layer's experts that a run of tokens uses, if each uses `active`."""
        share = 0.0
        for _ in range(tokens):  # what the earlier tokens used is to the next one as a cache would be
            share += active * self.miss_rate(share)
        return share


# docs/engine.md has the published hit rates, of three Qwen mixtures, that this is fitted to.
PUBLISHED = Routing(10)
