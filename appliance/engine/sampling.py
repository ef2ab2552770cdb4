"""Chooses the next token. Whole-vocabulary passes are the cost here, so there are as few as possible."""

import random
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from appliance.engine.job import Job, Logits, Odds, Token
from appliance.engine.llama.model import Vocabulary
from appliance.engine.llama.samplers import SamplerChain
from appliance.errors import ApplianceError

REPETITION_WINDOW = 64
_COLDEST = 1e-4  # below this, sampling is greedy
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


class Sampler:
    """One job's sampling state. It lives as long as the job, so a pause changes nothing."""

    def __init__(self, job: Job, banned: list[int]) -> None:
        self._settings = settings = job.sampling
        self._constraint = job.constraint
        self._random = random.Random(None if settings.seed is None else f"{settings.seed} {job.choice}")
        # OpenAI's clients send -100 to mean never.
        bias = {token: -np.inf if value <= -100 else value for token, value in settings.logit_bias.items()}
        bias |= dict.fromkeys(banned, -np.inf)
        self._biased = np.fromiter(bias, np.intp, len(bias))
        self._bias = np.fromiter(bias.values(), np.float32, len(bias))
        self._recent = [token for token in job.prompt[-REPETITION_WINDOW:] if token >= 0]
        self._counts: Counter[int] = Counter()

    def sample(self, logits: Logits) -> Token:
        """Choose a token, overwriting the logits."""
        wanted = self._settings.top_logprobs
        original = None if wanted is None else logits.copy()
        self._penalize(logits)
        if len(self._biased):
            logits[self._biased] += self._bias
        token = self._draw(logits)
        # Checking one token is far cheaper than a mask, and a model that knows the format rarely strays.
        if self._constraint and not self._constraint.advance(token):
            self._constraint.mask(logits)
            token = self._draw(logits)
            if not self._constraint.advance(token):
                raise ApplianceError("The output grammar refused a token that it had allowed.")
        self._remember([token])
        return Token(token, None if original is None else self._odds(original, token, wanted or 0))

    def take_forced(self, most: int) -> list[int]:
        """The tokens that the grammar leaves no choice about. They have no log probabilities to report."""
        if not self._constraint or self._settings.top_logprobs is not None or most <= 0:
            return []
        self._remember(tokens := self._constraint.take_forced(most))
        return tokens

    def _remember(self, tokens: list[int]) -> None:
        self._counts.update(tokens)
        self._recent = [*self._recent, *tokens][-REPETITION_WINDOW:]

    def _penalize(self, logits: Logits) -> None:
        settings = self._settings
        if settings.repetition_penalty != 1:
            penalty = settings.repetition_penalty
            recent = np.array(self._recent)
            values = logits[recent]
            logits[recent] = np.where(values > 0, values / penalty, values * penalty)
        if self._counts and (settings.presence_penalty or settings.frequency_penalty):
            seen = np.fromiter(self._counts, np.intp, len(self._counts))
            counts = np.fromiter(self._counts.values(), np.float32, len(seen))
            logits[seen] -= settings.presence_penalty + settings.frequency_penalty * counts

    def _draw(self, logits: Logits) -> int:
        settings = self._settings
        if settings.temperature < _COLDEST:
            candidates = np.array([logits.argmax()])
        elif settings.top_k > 0:
            candidates = largest(logits, settings.top_k)
        else:
            # What is left out has under a billionth of the best token's probability.
            candidates = np.flatnonzero(logits >= logits.max() - 21 * settings.temperature)
            candidates = candidates[np.argsort(-logits[candidates])]
        if not len(candidates) or not np.isfinite(logits[candidates[0]]):
            raise ApplianceError(_NO_TOKEN)
        if len(candidates) == 1:
            return int(candidates[0])
        values = logits[candidates].astype(np.float64)
        weights = np.exp((values - values[0]) / settings.temperature)
        totals = weights.cumsum()
        kept = int(totals.searchsorted(settings.top_p * totals[-1])) + 1
        if settings.min_p > 0:
            kept = min(kept, int(np.count_nonzero(weights >= settings.min_p)))
        point = self._random.random() * totals[min(max(kept, 1), len(totals)) - 1]
        return int(candidates[totals.searchsorted(point)])

    def _odds(self, logits: Logits, token: int, count: int) -> Odds:
        peak = logits.max()
        total = float(peak + np.log(np.exp(logits - peak).sum()))
        best: list[int] = largest(logits, count).tolist() if count else []
        return Odds(float(logits[token]) - total, [(i, float(logits[i]) - total) for i in best])


class ChainSampler(Sampler):
    """Leaves the penalties and the draw to llama.cpp, so that a seed gives what it gives in llama-server."""

    def __init__(self, job: Job, banned: list[int], vocabulary: Vocabulary) -> None:
        super().__init__(job, banned)
        chain = job.sampling.chain
        assert chain
        seed = self._random.randrange(_SEEDS) if job.sampling.seed is None else job.sampling.seed + job.choice
        self._chain = SamplerChain(job.sampling, chain, vocabulary, job.prompt, seed % _SEEDS)
        self._reports_draw = chain.post_sampling_probs
        # Mirostat learns from every draw, so none of its draws may be one that the grammar refuses.
        self._masks_first = bool(chain.mirostat or chain.post_sampling_probs)

    def _remember(self, tokens: list[int]) -> None:
        self._chain.accept(tokens)

    def _penalize(self, logits: Logits) -> None:
        if self._constraint and self._masks_first:
            self._constraint.mask(logits)

    def _draw(self, logits: Logits) -> int:
        if not np.isfinite(logits.max()):
            raise ApplianceError(_NO_TOKEN)
        best = self._chain.needs_best
        tokens = largest(logits, best) if best else np.flatnonzero(logits > -np.inf)
        token, self._drawn_from = self._chain.draw(tokens, logits[tokens])
        return token if logits[token] > -np.inf else int(logits.argmax())  # `infill` can bring in an end

    def _odds(self, logits: Logits, token: int, count: int) -> Odds:
        if not self._reports_draw:
            return super()._odds(logits, token, count)
        left = self._drawn_from[self._drawn_from["p"] > 0]
        logits.fill(-np.inf)
        logits[left["id"]] = np.log(left["p"])
        return super()._odds(logits, token, min(count, len(left)))
