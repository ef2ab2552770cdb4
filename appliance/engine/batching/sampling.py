"""Chooses the next token. Whole-vocabulary passes are the cost here, so there are as few as possible."""

import itertools
import math
import random
from collections import Counter, deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from appliance.engine.job import Job, Logits, Logprobs, Row, Shortlist, Token, whole
from appliance.engine.llama.model import Vocabulary
from appliance.engine.llama.sampler_chain import SamplerChain
from appliance.errors import ApplianceError

REPETITION_WINDOW = 64
_COLDEST = 1e-4  # below this, sampling is greedy
_REACH = 21  # temperatures below the best logit; a token beyond has under a billionth of its probability
_LANES = 1024
_SEEDS = 2**32 - 1  # llama.cpp takes the one after the last to mean a random seed
_NO_TOKEN = "No token can come next: all are forbidden, or the model's output is broken."


def largest(values: Logits, count: int) -> NDArray[np.intp]:
    """Indices of the largest values, largest first."""
    rows = len(values) // _LANES
    if count * 4 <= _LANES and rows:
        # At least `count` values reach the count-th best of the lanes' maxima, and few more do.
        # That takes two vectorized passes, a fifth of the time of partitioning everything.
        maxima = values[: rows * _LANES].reshape(rows, _LANES).max(axis=0)
        floor = np.partition(maxima, -count)[-count]
        indices = np.flatnonzero(values >= floor if floor > -np.inf else values > floor)
    elif count < len(values):
        indices = np.argpartition(values, -count)[-count:]
    else:
        indices = np.arange(len(values))
    return indices[np.argsort(-values[indices], kind="stable")[:count]]


def _looked_up(table: Mapping[int, float], tokens: list[int]) -> Logits:
    return np.fromiter(map(table.get, tokens, itertools.repeat(0)), np.float32, len(tokens))


class Sampler:
    """One job's sampling state. It lives as long as the job, so a pause changes nothing."""

    def __init__(self, job: Job, banned: list[int]) -> None:
        self._settings = settings = job.sampling
        self._constraint = job.constraint
        self._random = random.Random(None if settings.seed is None else f"{settings.seed} {job.choice}")
        # OpenAI's clients send -100 to mean never.
        bias = {token: -np.inf if value <= -100 else value for token, value in settings.logit_bias.items()}
        self._bias = bias | dict.fromkeys(banned, -np.inf)
        # These two stay empty unless they are penalized.
        self._recent: deque[int] = deque(maxlen=REPETITION_WINDOW * (settings.repetition_penalty != 1))
        self._counts: Counter[int] = Counter()
        self._recent.extend(token for token in job.prompt[-REPETITION_WINDOW:] if token >= 0)
        # How many of the likeliest tokens a draw is among; 0 is all that are within reach.
        self._best = 1 if settings.temperature < _COLDEST else max(settings.top_k, 0)
        penalties = settings.repetition_penalty - 1, settings.presence_penalty, settings.frequency_penalty
        # Whatever raises a logit could lift a token from beyond the shortlist.
        raises = min(penalties) < 0 or any(value > 0 for value in self._bias.values())
        self._takes_shortlists = not raises and settings.top_logprobs is None

    def sample(self, row: Row) -> Token:
        """Choose a token, overwriting the logits. A shortlist gives the token that its whole row would."""
        token = self._draw_from_shortlist(row) if isinstance(row, Shortlist) else None
        logits = original = None
        if token is None:
            logits = whole(row)
            original = None if self._settings.top_logprobs is None else logits.copy()
            token = self._draw(self._prepare(logits))
        # Checking one token is far cheaper than a mask, and a model that knows the format rarely strays.
        if self._constraint and not self._constraint.advance(token):
            logits = self._prepare(whole(row)) if logits is None else logits
            self._constraint.mask(logits)
            token = self._draw(logits)
            if not self._constraint.advance(token):
                raise ApplianceError("The output grammar refused a token that it had allowed.")
        self._remember([token])
        if original is None:
            return Token(token)
        return Token(token, self._logprobs(original, token, self._settings.top_logprobs or 0))

    def take_forced(self, most: int) -> list[int]:
        """The tokens that the grammar leaves no choice about. They have no log probabilities to report."""
        if not self._constraint or self._settings.top_logprobs is not None or most <= 0:
            return []
        self._remember(tokens := self._constraint.take_forced(most))
        return tokens

    def _remember(self, tokens: list[int]) -> None:
        self._recent.extend(tokens)
        if self._settings.presence_penalty or self._settings.frequency_penalty:
            self._counts.update(tokens)

    def _adjusted(self, tokens: list[int], logits: Logits) -> Logits:
        """These tokens' logits, with their penalties and bias."""
        settings = self._settings
        if recent := set(self._recent):
            penalty = settings.repetition_penalty
            penalized = np.where(logits > 0, logits / penalty, logits * penalty)
            logits = np.where([token in recent for token in tokens], penalized, logits)
        if self._counts:
            counts = _looked_up(self._counts, tokens)
            penalties = settings.presence_penalty + settings.frequency_penalty * counts
            logits = np.where(counts, logits - penalties, logits)
        return logits + _looked_up(self._bias, tokens) if self._bias else logits

    def _prepare(self, logits: Logits) -> Logits:
        """Adjusts a whole row in place."""
        if touched := list({*self._recent, *self._counts, *self._bias}):
            indices = np.array(touched)
            logits[indices] = self._adjusted(touched, logits[indices])
        return logits

    def _draw_from_shortlist(self, row: Shortlist) -> int | None:
        """None, with nothing drawn, unless every token that could be drawn is certainly on it."""
        if not self._takes_shortlists or self._best >= len(row.tokens):
            return None
        floor = row.logits.min()  # no other token is above it
        logits = self._adjusted(row.tokens.tolist(), row.logits)
        order = np.lexsort((row.tokens, -logits))
        least = logits[order[self._best - 1]] if self._best else self._within_reach(logits)
        if not least > floor:
            return None
        order = order[: self._best or np.count_nonzero(logits >= least)]
        return self._draw_among(row.tokens[order], logits[order])

    def _within_reach(self, logits: Logits) -> float:
        return float(logits.max() - _REACH * self._settings.temperature)

    def _draw(self, logits: Logits) -> int:
        if self._best == 1:
            tokens = np.array([logits.argmax()])
        elif self._best:
            tokens = largest(logits, self._best)
        else:
            tokens = np.flatnonzero(logits >= self._within_reach(logits))
            tokens = tokens[np.argsort(-logits[tokens])]
        return self._draw_among(tokens, logits[tokens])

    def _draw_among(self, tokens: NDArray[np.integer], logits: Logits) -> int:
        """They come with the likeliest first."""
        settings = self._settings
        if not len(tokens) or not math.isfinite(logits[0]):
            raise ApplianceError(_NO_TOKEN)
        if len(tokens) == 1:
            return int(tokens[0])
        values = logits.astype(np.float64)
        weights = np.exp((values - values[0]) / settings.temperature)
        totals = weights.cumsum()
        kept = int(totals.searchsorted(settings.top_p * totals[-1])) + 1
        if settings.min_p > 0:
            kept = min(kept, int(np.count_nonzero(weights >= settings.min_p)))
        point = self._random.random() * totals[min(max(kept, 1), len(totals)) - 1]
        return int(tokens[totals.searchsorted(point)])

    def _logprobs(self, logits: Logits, token: int, count: int) -> Logprobs:
        peak = logits.max()
        total = float(peak + np.log(np.exp(logits - peak).sum()))
        best: list[int] = largest(logits, count).tolist() if count else []
        return Logprobs(float(logits[token]) - total, [(i, float(logits[i]) - total) for i in best])


class ChainSampler(Sampler):
    """Leaves the penalties and the draw to llama.cpp, so that a seed gives what it gives in llama-server."""

    def __init__(self, job: Job, banned: list[int], vocabulary: Vocabulary) -> None:
        super().__init__(job, banned)
        chain = job.sampling.chain
        assert chain
        seed = self._random.randrange(_SEEDS) if job.sampling.seed is None else job.sampling.seed + job.choice
        self._chain = SamplerChain(job.sampling, chain, vocabulary, job.prompt, seed % _SEEDS, job.scope)
        self._reports_draw = chain.post_sampling_probs
        # Mirostat learns from every draw, so none of its draws may be one that the grammar refuses.
        self._masks_first = bool(chain.mirostat or chain.post_sampling_probs)
        self._recent.clear()
        self._best = self._chain.needs_best
        self._takes_shortlists &= self._best > 0 and not self._masks_first and "infill" not in chain.samplers

    def _remember(self, tokens: list[int]) -> None:
        self._chain.accept(tokens)

    def _prepare(self, logits: Logits) -> Logits:
        if self._constraint and self._masks_first:
            self._constraint.mask(logits)
        return super()._prepare(logits)

    def _draw(self, logits: Logits) -> int:
        if not np.isfinite(logits.max()):
            raise ApplianceError(_NO_TOKEN)
        tokens = largest(logits, self._best) if self._best else np.flatnonzero(logits > -np.inf)
        token = self._draw_among(tokens, logits[tokens])
        return token if logits[token] > -np.inf else int(logits.argmax())  # `infill` can bring in an end

    def _draw_among(self, tokens: NDArray[np.integer], logits: Logits) -> int:
        token, self._drawn_from = self._chain.draw(tokens, logits)
        return token

    def _logprobs(self, logits: Logits, token: int, count: int) -> Logprobs:
        if not self._reports_draw:
            return super()._logprobs(logits, token, count)
        left = self._drawn_from[self._drawn_from["p"] > 0]
        logits.fill(-np.inf)
        logits[left["id"]] = np.log(left["p"])
        return super()._logprobs(logits, token, min(count, len(left)))
