"""One sequence to generate: what the engine is given, and what it gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol, get_args

import numpy as np
from numpy.typing import NDArray

Logits = NDArray[np.float32]
EndReason = Literal["stop", "length"]
SamplerName = Literal[
    "penalties", "dry", "top_n_sigma", "top_k", "typ_p", "top_p", "min_p", "xtc", "temperature",
    "infill", "adaptive_p",
]  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Chain:
    """The settings of llama.cpp's chain of samplers, by llama-server's names and with its defaults."""

    samplers: tuple[SamplerName, ...] = get_args(SamplerName)[:-2]
    repeat_last_n: int = 64  # -1 is all of them
    dry_multiplier: float = 0
    dry_base: float = 1.75
    dry_allowed_length: int = 2
    dry_penalty_last_n: int = 64
    dry_sequence_breakers: tuple[str, ...] = ("\n", ":", '"', "*")
    top_n_sigma: float = -1
    typical_p: float = 1
    xtc_probability: float = 0
    xtc_threshold: float = 0.1
    dynatemp_range: float = 0
    dynatemp_exponent: float = 1
    mirostat: int = 0
    mirostat_tau: float = 5
    mirostat_eta: float = 0.1
    adaptive_target: float = -1
    adaptive_decay: float = 0.9
    min_keep: int = 0
    post_sampling_probs: bool = False  # `Logprobs` are then those of the draw


@dataclass(frozen=True, kw_only=True)
class Sampling:
    max_tokens: int
    temperature: float = 0
    top_p: float = 1
    top_k: int = 0  # 0 keeps every token
    min_p: float = 0
    repetition_penalty: float = 1
    frequency_penalty: float = 0
    presence_penalty: float = 0
    seed: int | None = None
    logit_bias: dict[int, float] = field(default_factory=dict)
    ignore_eos: bool = False
    top_logprobs: int | None = None  # None reports no log probabilities at all
    chain: Chain | None = None  # None is for the engine's own sampler, which is quicker


class Constraint(Protocol):
    """Limits which tokens may come next."""

    def advance(self, token: int) -> bool:
        """Take the token if it is allowed."""

    def mask(self, logits: Logits) -> None:
        """Set every forbidden token to minus infinity."""

    def take_forced(self, most: int) -> list[int]:
        """Take the tokens that must come next, whatever the model would say."""

    @property
    def complete(self) -> bool:
        """Whether nothing more may come."""


class Segment(Protocol):
    """Part of a picture or a sound, which is decoded whole.

    In a prompt, its cells are negative tokens made from its content, so prefixes match just as text does.
    """

    tokens: list[int]

    @property
    def is_encoded(self) -> bool: ...

    def encode(self) -> bool:
        """Blocks while the projector runs. False if it had already."""


def lag_of(tokens: Iterable[int]) -> int:
    """How many take a cell but no position, as a picture's do in some models. They are the even negatives."""
    return sum(1 for token in tokens if token < 0 and not token & 1)


class Shortlist(NamedTuple):
    """The largest logits of a row that is still on the card, in any order. Valid until the next pass."""

    tokens: NDArray[np.int32]
    logits: Logits
    fetch: Callable[[], Logits]  # the whole row


Row = Logits | Shortlist


def whole(row: Row) -> Logits:
    return row.fetch() if isinstance(row, Shortlist) else row


def likeliest(row: Row) -> int:
    return int(row.tokens[row.logits.argmax()] if isinstance(row, Shortlist) else row.argmax())


class Logprobs(NamedTuple):
    """Log probabilities as the model gave them, before any sampling setting."""

    chosen: float
    top: list[tuple[int, float]]


class Token(NamedTuple):
    id: int
    logprobs: Logprobs | None = None


class End(NamedTuple):
    reason: EndReason


Output = Token | End | Exception


@dataclass
class Timing:
    """Moments by `time.perf_counter`, and 0 until they come."""

    started: float = 0
    first_token: float = 0
    last_token: float = 0
    tokens: int = 0  # between those two


@dataclass(eq=False, kw_only=True)
class Job:
    prompt: list[int]
    sampling: Sampling
    key: str  # the queue takes turns between keys
    account: str = ""  # who may reuse its prefixes, if that is not just its key
    private: bool = False  # they stay off the disk
    forgotten: bool = False  # they were deleted while it ran, and go when it ends
    reuses_cache: bool = True
    choice: int = 0
    constraint: Constraint | None = None
    segments: dict[int, Segment] = field(default_factory=dict)  # by where they start in the prompt
    # Lengths at which later prompts are known to branch off. The last is where the current turn starts.
    marks: tuple[int, ...] = ()
    # The prompt is only read into the cache, and only while there is nothing else to do.
    background: bool = False
    # If given, a cached prompt is overwritten by this one exactly when the two agree this far.
    replaces_from: int | None = None
    taken: int = 0  # how many tokens its reader has used; the engine may be further
    # Set by the engine.
    decoded: int = 0
    cached_tokens: int | None = None
    timing: Timing = field(default_factory=Timing)
    running: bool = False
    cancelled: bool = False
    deliver: Callable[[Output], None] = lambda _output: None

    @property
    def scope(self) -> str:
        return self.account or self.key
