"""Prometheus metrics. No label says anything about a key, so any key may read them."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from appliance.chat.events import Usage
from appliance.engine.loading.pool import ModelPool

_ENGINE_SERIES = [
    (CounterMetricFamily, "steps", "Batches decoded."),
    (CounterMetricFamily, "failed_steps", "Steps that failed, after which their requests were read again."),
    (CounterMetricFamily, "prefilled_tokens", "Prompt tokens decoded."),
    (CounterMetricFamily, "read_ahead_tokens", "Tokens of a conversation's next prompt, decoded while idle."),
    (CounterMetricFamily, "generated_tokens", "Tokens written."),
    (CounterMetricFamily, "forced_tokens", "Tokens that a grammar forced, which took no step."),
    (CounterMetricFamily, "drafted_tokens", "Tokens guessed ahead."),
    (CounterMetricFamily, "accepted_tokens", "Guesses that were right."),
    (CounterMetricFamily, "encoded_segments", "Pictures and pieces of sound that a projector encoded."),
    (CounterMetricFamily, "pauses", "Times that a request gave up its slot, to be resumed later."),
    (GaugeMetricFamily, "running", "Sequences that have a slot."),
    (GaugeMetricFamily, "waiting", "Sequences waiting for a slot."),
    (GaugeMetricFamily, "cells_used", "Tokens in the KV pool, cached prefixes included."),
]
_SECONDS = (0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120)


class _EngineCollector(Collector):
    def __init__(self, pool: ModelPool[Any]) -> None:
        self._pool = pool

    def collect(self) -> Iterator[Metric]:
        for kind, name, description in _ENGINE_SERIES:
            family = kind(f"appliance_engine_{name}", description, labels=["model"])
            for model_id, loaded in {
                resident.entry.id: loaded for resident, loaded in self._pool.loaded()
            }.items():
                family.add_metric([model_id], getattr(loaded.engine.stats, name))
            yield family


class Metrics:
    def __init__(self, pool: ModelPool[Any]) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(_EngineCollector(pool))
        ProcessCollector(registry=registry)
        self.responses = Counter(
            "appliance_responses", "HTTP responses.", ["route", "status"], registry=registry
        )
        self.first_token = Histogram(
            "appliance_first_token_seconds",
            "From a request's arrival to its first output.",
            ["model"],
            buckets=_SECONDS,
            registry=registry,
        )
        self._tokens = Counter(
            "appliance_tokens", "Tokens in ended requests.", ["model", "kind"], registry=registry
        )

    def count(self, model: str, usage: Usage) -> None:
        self._tokens.labels(model, "prompt").inc(usage.prompt_tokens)
        self._tokens.labels(model, "cached").inc(usage.cached_tokens)
        self._tokens.labels(model, "completion").inc(usage.completion_tokens)
