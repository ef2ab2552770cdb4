"""Predicts how fast a placement runs, from a PC's rates. docs/engine.md has the formula."""

import bisect
import itertools
from dataclasses import dataclass

from appliance.engine.fit.footprint import Footprint, Span
from appliance.engine.fit.placement import Forecast, Placement
from appliance.engine.fit.routing import PUBLISHED, Routing
from appliance.engine.rates import Rates, Speeds

# The request that plans are compared by: a turn of an agent, or of a chat about a document.
PROMPT_TOKENS, REPLY_TOKENS, DEPTH = 2048, 512, 4096
CACHED_BATCH = 32  # llama.cpp reads a larger batch's experts without its cache
_MAX_DRAFT, _ACCEPTANCE = 3, 0.7
# Shares of what the timing of large plain matrices gives.
_CARD_READS, _MULTIPLIES, _CARD_MULTIPLIES_EXPERTS = 0.9, 0.75, 0.3
# In seconds.
_STEP, _DRAFT = 500e-6, 300e-6  # the host's work for each
_TENSOR = 5e-6  # starting the operations that go with one tensor
_SCAN = 3e-6  # a prompt's token in a recurrent layer on a card, which cannot be done all at once
_HANDOFF = 60e-6  # from the card to the CPU and back, for a layer's experts
_LOOKUP, _MISS = 40e-6, 10e-6  # a layer's wait for the cache, and starting one expert's upload
_HEAD_READING = 1.05  # it is handed every token's hidden state
_CPU_SHARES = (0, 0.3, 0.5, 0.65, 0.8, 0.95)  # never all: only an uploaded expert enters the cache


@dataclass(frozen=True)
class _Part:
    """Layers that run in one place, with their experts in one place."""

    span: Span
    card: Rates | None
    experts_in_ram: bool
    uploads: bool  # what it has in RAM may be sent to a card
    caches: bool


class Forecaster:
    def __init__(
        self, footprint: Footprint, placement: Placement, speeds: Speeds, routing: Routing = PUBLISHED
    ) -> None:
        self._footprint, self._placement, self._speeds, self._routing = footprint, placement, speeds, routing
        self._cards = [speeds.of(name) for name, count in placement.layers.items() for _ in range(count)]
        self._best = self._cards[-1] if self._cards else None
        self._link = self._best and (
            self._best.upload if placement.pinned_bytes else self._best.mapped_upload
        )
        trunk = len(footprint.trunk)
        self._trunk = self._parts(0, trunk)
        self._head = self._parts(trunk, len(footprint.layers), caches=False) if placement.mtp else []
        cached = sum(part.span.experts for part in self._trunk if part.caches)
        self._cached = min(placement.expert_cache_bytes / cached, 1) if cached else 0
        draft = placement.draft
        self._drafter = draft.forecast.step if draft and draft.forecast else None

    def _parts(self, first: int, last: int, *, caches: bool = True) -> list[_Part]:
        placement, edge = self._placement, self._placement.cpu_layers
        edges = {
            first,
            last,
            edge,
            placement.cpu_expert_layers,
            *(edge := edge + n for n in placement.layers.values()),
        }
        inside = sorted(each for each in edges if first <= each <= last)
        parts = []
        for start, end in itertools.pairwise(inside):
            card = self._cards[start - placement.cpu_layers] if start >= placement.cpu_layers else None
            in_ram = not card or start < placement.cpu_expert_layers
            cached = caches and bool(card and in_ram and placement.expert_cache_bytes)
            span = self._footprint.span(start, end, DEPTH)
            parts.append(_Part(span, card, in_ram, placement.uploads_weights, cached))
        return parts

    def _dense(self, size: int, tokens: int, card: Rates | None) -> float:
        rates, reads = (card, _CARD_READS) if card else (self._speeds.cpu, 1)
        further = size * self._footprint.dense_types.weights_per_byte * (tokens - 1)
        return size / (reads * rates.bandwidth) + further / (_MULTIPLIES * rates.multiply_adds)

    def _experts(self, size: int, tokens: int, card: Rates | None) -> float:
        """An expert's first token comes with reading it."""
        footprint, cpu = self._footprint, self._speeds.experts or self._speeds.cpu
        touched = self._touched(tokens)
        further = size * footprint.expert_types.weights_per_byte * (tokens * footprint.active_share - touched)
        if card:
            reading = size * touched / (_CARD_READS * card.bandwidth)
            return reading + further / (_CARD_MULTIPLIES_EXPERTS * card.multiply_adds)
        return size * touched / cpu.bandwidth + further / (_MULTIPLIES * cpu.multiply_adds)

    def _touched(self, tokens: int) -> float:
        return self._routing.touched(self._footprint.active_share, tokens)

    def _missed(self, tokens: int, cpu_share: float = 0) -> float:
        """The share of a cached layer's experts that these tokens use and the cache lacks."""
        missed = tokens * self._footprint.active_share * self._routing.miss_rate(self._cached, cpu_share)
        return min(missed, self._touched(tokens) * (1 - self._cached))

    def _through_cache(self, part: _Part, tokens: int, cpu_share: float) -> float:
        assert self._link
        span, missed = part.span, self._missed(tokens, cpu_share)
        misses = missed * self._footprint.expert_count  # in each layer
        on_cpu = cpu_share * self._experts(span.experts, tokens, None) * missed / self._touched(tokens)
        uploading = (1 - cpu_share) * (span.experts * missed / self._link + misses * span.mixtures * _MISS)
        # The CPU works while the card does, as far as a layer has misses for both.
        shorter, longer = sorted((on_cpu, uploading + self._experts(span.experts, tokens, part.card)))
        return longer + shorter / (1 + misses) + span.mixtures * (_LOOKUP + _HANDOFF * bool(cpu_share))

    def _in_place(self, part: _Part, tokens: int, cpu_share: float) -> float:
        span, card = part.span, part.card
        seconds = self._dense(span.dense - span.looked_up, tokens, card) + span.tensors * _TENSOR
        seconds += (
            span.history / (card or self._speeds.cpu).bandwidth
            + (card is not None) * span.scans * tokens * _SCAN
        )
        if not span.experts:
            return seconds
        if part.caches and tokens <= CACHED_BATCH:
            return seconds + self._through_cache(part, tokens, cpu_share)
        if part.experts_in_ram:
            return seconds + self._experts(span.experts, tokens, None) + bool(card) * span.mixtures * _HANDOFF
        return seconds + self._experts(span.experts, tokens, card)

    def _uploaded(self, part: _Part, tokens: int) -> float:
        if not (part.uploads and part.experts_in_ram and self._link):
            return self._in_place(part, tokens, 0)
        span = part.span
        sent = span.experts * (self._missed(tokens) if part.caches else self._touched(tokens))
        sent += 0 if part.card else span.dense + span.history
        on_card = _Part(span, part.card or self._best, experts_in_ram=False, uploads=False, caches=False)
        # Cached experts are copied one by one, and break up the runs of the others.
        copies = part.caches * min(2 * self._cached, 1) * self._touched(tokens) * self._footprint.expert_count
        return (
            sent / self._link
            + span.mixtures * (_LOOKUP + copies * _MISS)
            + self._in_place(on_card, tokens, 0)
        )

    def _output(self, tokens: int) -> float:
        return self._dense(self._footprint.output, tokens, self._best)

    def _pass(self, parts: list[_Part], tokens: int, cpu_share: float = 0) -> float:
        return sum(self._in_place(part, tokens, cpu_share) for part in parts)

    def _sent(self, tokens: int) -> float:
        return sum(self._uploaded(part, tokens) for part in self._trunk + self._head)

    def step(self, tokens: int, cpu_share: float) -> float:
        return _STEP + self._pass(self._trunk, tokens, cpu_share) + self._output(tokens)

    def writing(self, cpu_share: float) -> float:
        """Tokens a second for one stream. A draft's length adapts, so it is the best one's."""
        placement, best = self._placement, 1 / self.step(1, cpu_share)
        guess = _DRAFT + self._pass(self._head, 1) + self._output(1) if placement.mtp else self._drafter
        for drafted in range(1, _MAX_DRAFT + 1) if guess else ():
            kept = (1 - _ACCEPTANCE ** (drafted + 1)) / (1 - _ACCEPTANCE)
            seconds = self.step(1 + drafted, cpu_share) + drafted * (guess or 0)
            best = max(best, kept / (seconds + self._pass(self._head, drafted) + _DRAFT))
        return best

    def reading(self, tokens: int) -> float:
        """Tokens a second of a prompt of this length."""

        def micro_batch(size: int) -> float:
            return min(self._sent(size), self._pass(self._trunk + self._head, size))

        whole, rest = divmod(tokens, self._placement.ubatch_size)
        seconds = (whole and whole * micro_batch(self._placement.ubatch_size)) + (rest and micro_batch(rest))
        return tokens / (seconds * (_HEAD_READING if self._head else 1) + _STEP + self._output(1))

    def best_cpu_share(self) -> float:
        return max(_CPU_SHARES, key=self.writing) if self._cached else 0

    def upload_from(self) -> int:
        """The fewest tokens for which sending weights to the card is quicker than multiplying them in RAM."""

        def pays(tokens: int) -> bool:
            return self._sent(tokens) < self._pass(self._trunk + self._head, tokens)

        sizes = range(CACHED_BATCH + 1, max(self._placement.ubatch_size, CACHED_BATCH) + 1)
        return sizes.start + bisect.bisect_left(sizes, True, key=pays)

    def forecast(self, cpu_share: float) -> Forecast:
        writing, reading = self.writing(cpu_share), self.reading(PROMPT_TOKENS)
        step = self.step(1, cpu_share) + self._pass(self._head, 1) * self._footprint.is_head
        overall = REPLY_TOKENS / (REPLY_TOKENS / writing + PROMPT_TOKENS / reading)
        is_measured = (
            self._speeds.cpu_measured and self._placement.layers.keys() <= self._speeds.devices.keys()
        )
        hit_rate = 1 - self._routing.miss_rate(self._cached, cpu_share)
        return Forecast(writing, reading, overall, step, hit_rate, is_measured)
