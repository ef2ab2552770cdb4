"""Decides what to draft in each step, if anything.

A draft only saves steps. Each token is still sampled from the model's own logits, and a guess is kept only
where it equals that sample, so the distribution is exact and a seed draws the same numbers.
"""

import itertools
import math
import operator
import weakref
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from appliance.engine.batching.scheduler import Sequence
from appliance.engine.drafting.costs import Costs, Shape
from appliance.engine.drafting.draft_model import DraftModel
from appliance.engine.drafting.lookup import HitRate, Lookup
from appliance.engine.kv_cache import MAX_DRAFT, MAX_DRAFTED

_SIZES = (1, 2, 3, 5, 7, 11, 15, 23, 31)  # with the real token, a batch of 2, 3, 4, 6, 8, 12, 16, 24 or 32
_WORTHWHILE = 1.1
_MODEL_PRIOR = 0.7
# Unused for this many steps, a model is tried afresh, since the text may have become easier.
_FIRST_RETRY, _MAX_RETRY = 128, 2048
_USUAL_RUN = 16  # steps, over which a change of shape must pay for itself


class Drafter(Protocol):
    """A smaller model, or a prediction head."""

    longest_draft: int

    def guess(self, wanted: dict[int, tuple[list[int], int]]) -> dict[int, list[int]]:
        """For each sequence, given its tokens and how many more to guess. It may give fewer, or none."""

    def reset(self) -> None: ...


class _Acceptance:
    """How often a model's guess holds, for each place in a draft, since later guesses are worse."""

    def __init__(self, memory: float, usual: "_Acceptance | None" = None) -> None:
        self._memory, self._usual = memory, usual
        self._rates: list[HitRate] = []

    def chance(self, place: int) -> float:
        if place < len(self._rates):
            return self._rates[place].chance
        if self._usual:
            return self._usual.chance(place)
        return self._rates[-1].chance if self._rates else _MODEL_PRIOR

    def add(self, place: int, hit: bool) -> None:
        if place == len(self._rates):
            self._rates.append(HitRate(self.chance(place), self._memory, weight=8))
        self._rates[place].add(hit)
        if self._usual:
            self._usual.add(place, hit)

    def forget(self) -> None:
        self._rates.clear()


@dataclass
class _Record:
    acceptance: _Acceptance
    lookup: Lookup = field(default_factory=Lookup)


@dataclass
class Drafts:
    shape: Shape | None = None  # None for a step whose time says nothing about drafting
    guesses: dict[Sequence, list[int]] = field(default_factory=dict)


class _Option(NamedTuple):
    speed: float  # against plain steps
    shape: Shape
    counts: dict[Sequence, int]


def _gains(chances: list[float]) -> list[float]:
    """Each guess's chance of being kept."""
    return [*itertools.accumulate(chances, operator.mul)]


class Speculator:
    def __init__(
        self, is_recurrent: bool, model: Drafter | None = None, costs: Costs | None = None, rollback: int = 0
    ) -> None:
        self._is_recurrent = is_recurrent
        self._rollback = rollback
        self._model = model
        self._costs = costs or Costs()
        self._usual = _Acceptance(0.995)  # over all requests
        self._unused_steps, self._patience = 0, _FIRST_RETRY
        self._records: weakref.WeakKeyDictionary[Sequence, _Record] = weakref.WeakKeyDictionary()

    def reset(self) -> None:
        if self._model:
            self._model.reset()

    def propose(self, streams: list[Sequence], room: int) -> Drafts:
        """For a step of one token from each stream, with `room` to spare."""
        room, plain = min(room, MAX_DRAFTED), Shape(len(streams))
        records = {sequence: self._record(sequence) for sequence in streams}
        found = {
            s: record.lookup.guess(s.tokens, min(s.tokens_left - 1, room, MAX_DRAFT))
            for s, record in records.items()
        }
        options = [
            _Option(_WORTHWHILE / self._costs.of(plain, _USUAL_RUN), plain, {}),
            *self._lookups({s: _gains(chances) for s, (_, chances) in found.items()}, room),
            *(self._depths(self._model, records, room) if self._model else ()),
        ]
        _, shape, counts = max(options, key=operator.itemgetter(0))
        if not counts or not self._costs.can_judge(shape):
            return Drafts(plain)
        if self._model and shape.source == "model":
            return self._ask(self._model, shape, counts)
        return Drafts(shape, {sequence: found[sequence][0][:count] for sequence, count in counts.items()})

    def _record(self, sequence: Sequence) -> _Record:
        return self._records.get(sequence) or self._records.setdefault(
            sequence, _Record(_Acceptance(0.98, self._usual))
        )

    def _option(
        self, shape: Shape, counts: dict[Sequence, int], gains: list[list[float]], run: float
    ) -> _Option:
        cost = self._costs.of(shape, run)
        missed = 1 - math.prod(own[-1] for own in gains if len(own) > self._rollback)
        if self._is_recurrent and missed:
            cost += missed * self._costs.of_going_back(shape, cost)
        return _Option((1 + sum(map(sum, gains)) / shape.width) / cost, shape, counts)

    def _lookups(self, gains: dict[Sequence, list[float]], room: int) -> Iterator[_Option]:
        """For each size, the likeliest guesses, whoever they are for."""
        ranked = sorted(((gain, s) for s, own in gains.items() for gain in own), key=lambda pair: -pair[0])
        for size in (size for size in _SIZES if size <= min(len(ranked), room)):
            counts = Counter(sequence for _, sequence in ranked[:size])
            passes = len({counts[sequence] for sequence in gains}) if self._is_recurrent else 1
            # The shape lasts until a guess fails, and then changes again.
            run = min(0.5 / (1 - ranked[size - 1][0]), _USUAL_RUN)
            chosen = [gains[sequence][:count] for sequence, count in counts.items()]
            yield self._option(Shape(len(gains), size, passes, "lookup"), counts, chosen, run)

    def _depths(self, model: Drafter, records: dict[Sequence, _Record], room: int) -> Iterator[_Option]:
        """Equally many for each sequence, which keeps a step to one pass and one shape."""
        width, gains = len(records), []
        deepest = min(model.longest_draft, room // width, self._rollback or MAX_DRAFT)
        self._unused_steps += 1
        if self._unused_steps > self._patience:
            self._unused_steps, self._patience = 0, min(2 * self._patience, _MAX_RETRY)
            for acceptance in (self._usual, *(record.acceptance for record in records.values())):
                acceptance.forget()
        for sequence, record in records.items():
            chance, useful = record.acceptance.chance, sequence.tokens_left - 1
            gains.append(_gains([chance(place) * (place < useful) for place in range(deepest)]))
        for depth in range(1, deepest + 1):
            shape, counts = Shape(width, depth * width, 1, "model"), dict.fromkeys(records, depth)
            yield self._option(shape, counts, [own[:depth] for own in gains], _USUAL_RUN)

    def _ask(self, model: Drafter, shape: Shape, counts: dict[Sequence, int]) -> Drafts:
        slots = {sequence.slot.sequence: sequence for sequence in counts if sequence.slot}
        if isinstance(model, DraftModel):  # a head's cache goes with its slot's
            for slot, sequence in slots.items():
                model.assign(slot, sequence.job.scope)
        guesses = model.guess({slot: (sequence.tokens, counts[sequence]) for slot, sequence in slots.items()})
        as_asked = sum(map(len, guesses.values())) == shape.drafted
        return Drafts(shape if as_asked else None, {slots[slot]: guess for slot, guess in guesses.items()})

    def observe(self, drafts: Drafts, accepted: dict[Sequence, int], seconds: float) -> None:
        self._costs.observe(drafts.shape, seconds)
        if drafts.shape and drafts.shape.source == "model":
            self._unused_steps, self._patience = 0, max(self._patience - 1, _FIRST_RETRY)
            for sequence, guess in drafts.guesses.items():
                for place in range(min(accepted[sequence] + 1, len(guess))):
                    self._record(sequence).acceptance.add(place, place < accepted[sequence])
