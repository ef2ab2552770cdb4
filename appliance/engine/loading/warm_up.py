"""Prepares a model on a card while it loads: compiles its shaders, and times what might stay on the card."""

import logging
import random
import zlib
from collections.abc import Callable
from time import perf_counter

from appliance.engine.batching.sampling import Sampler
from appliance.engine.job import Job, Sampling, likeliest
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import SHORTLIST, Context
from appliance.engine.llama.heads.headed import HeadedContext

log = logging.getLogger(__name__)

# Vulkan has a shader for each of the first eight widths, and for each size of tile beyond.
_WIDTHS = (1, 2, 3, 4, 5, 6, 7, 8, 16, 32, 33, 64, 65, 129)
_TIMED_STREAMS, _TIMED_STEPS, _TIMED_PROMPT = 4, 6, 256
_RUNS = 2  # the first pays for new graphs and buffers
_STATE_HEADER = 8  # it names the sequence that was copied
_USUAL = Sampling(max_tokens=_TIMED_STEPS, temperature=1, top_k=20, seed=0)

Trial = tuple[float, object]  # seconds, and a result that the way of getting it must not change


class Rehearsal:
    """It leaves the context empty."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._head = context if isinstance(context, HeadedContext) else None
        self._tokens = random.Random(0).choices(range(context.vocabulary_size), k=context.batch_size)

    def _read(self, sequences: int, count: int, outputs: int = 1) -> bool:
        """Appends as many to each of the first sequences, if they fit."""
        context = self._context
        chunks = [Chunk(s, context.length(s), self._tokens[:count], outputs) for s in range(sequences)]
        held = sum(chunk.start + count for chunk in chunks)
        fits = sequences * count <= context.ubatch_size and held < context.size and context.launch(chunks)
        if fits:
            context.collect()
        return fits

    def _guess(self, sequences: int, count: int) -> object:
        return self._head and self._head.guess(dict.fromkeys(range(sequences), (self._tokens[:1], count)))

    def _clear(self) -> None:
        for sequence in range(self._context.sequences):
            self._context.cut(sequence, 0)

    def warm_up(self, *, every_width: bool) -> None:
        """Drivers compile and allocate on first use, for which the first chat should not have to wait."""
        context = self._context
        if every_width:
            self._read_every_width()
        # Attention has other shaders for a longer context.
        for _ in range(1 + every_width):
            self._read(1, min(context.ubatch_size, context.size // 4))
        if every_width:
            self._read_every_width()
            for streams in range(2, context.sequences + 1):
                self._read(streams, 1)
                self._guess(streams, 1)
                self._read(streams, 4, 4)
        self._clear()

    def _read_every_width(self) -> None:
        for width in _WIDTHS:
            self._read(1, width, width if width <= 16 else 1)
            self._guess(1, min(width, self._head.longest_draft) if self._head else 0)

    def keep_on_card(self, *, checkpoints: bool, timed: bool) -> list[str]:
        """Returns what now stays there. If `timed`, only what is faster so, and gives the same result."""
        context = self._context

        def shortlists(wanted: bool) -> bool:
            context.shortlist_on_card(SHORTLIST * wanted)
            return wanted

        ways: dict[str, tuple[Callable[[bool], bool], Callable[[], Trial]]] = {
            "logits": (shortlists, self._time_steps)
        }
        if self._head:
            ways["hidden states"] = self._head.states_on_card, self._time_prompt
        if checkpoints:
            ways["checkpoints"] = self._checkpoints, self._time_checkpoint
        return [
            name
            for name, (switch, trial) in ways.items()
            if (self._is_better(name, switch, trial) if timed else switch(True))
        ]

    def _is_better(self, name: str, switch: Callable[[bool], bool], trial: Callable[[], Trial]) -> bool:
        def best() -> Trial:
            runs = []
            for _ in range(_RUNS):
                runs.append(trial())
                self._clear()
            return min(runs, key=lambda run: run[0])

        through_host, expected = best()
        if not switch(True):
            return False
        on_card, result = best()
        agree = result == expected
        log.info(
            "With %s on the card: %.2f ms, against %.2f ms%s",
            *(name, 1000 * on_card, 1000 * through_host, "" if agree else ", but another result"),
        )
        return (agree and on_card < through_host) or switch(False)

    def _checkpoints(self, wanted: bool) -> bool:
        context = self._context
        context.checkpoint_on_card(wanted)
        if wanted and self._read(context.sequences, 1):  # each takes its place now, while there is room
            for sequence in range(context.sequences):
                context.checkpoint(sequence)
        self._clear()
        return wanted

    def _time_steps(self) -> Trial:
        context, times, drawn = self._context, [], []
        sampler = Sampler(Job(prompt=[], sampling=_USUAL, key=""), [])
        streams = range(min(_TIMED_STREAMS, context.sequences, context.ubatch_size))
        for position in range(_TIMED_STEPS):
            started = perf_counter()
            if context.launch([Chunk(s, position, [self._tokens[position - s]], 1) for s in streams]):
                drawn += [sampler.sample(row) for row in context.collect()]
            times.append(perf_counter() - started)
        return min(times), drawn

    def _time_prompt(self) -> Trial:
        started = perf_counter()
        self._read(1, min(_TIMED_PROMPT, self._context.ubatch_size, self._context.size // 2))
        guesses = self._guess(1, 1)
        return perf_counter() - started, guesses

    def _time_checkpoint(self) -> Trial:
        context = self._context
        self._read(1, 2)
        started = perf_counter()
        checkpoint = context.checkpoint(0)
        seconds = perf_counter() - started
        self._read(1, 2)
        went_back = context.rewind(0, checkpoint) and context.cut(0, 2)
        context.launch([Chunk(0, context.length(0), self._tokens[:1], 1)])
        token, state = likeliest(context.collect()[0]), context.on_host(checkpoint)
        return seconds, (went_back, token, zlib.crc32(state[_STATE_HEADER:]))
