"""Predicted speeds beside measured ones. `python -m tests.engine.fit.forecast_table` prints them."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import gguf

from appliance.engine.fit.footprint import measure
from appliance.engine.fit.forecast import Forecaster
from appliance.engine.fit.placement import MemoryBudget, Needs
from appliance.engine.fit.planner import place
from appliance.engine.fit.routing import PUBLISHED, Routing
from appliance.engine.rates import USUAL_CPU, Rates, Speeds
from appliance.models.config import ModelConfig
from tests.engine.fit.fit_table import GIB, MODELS, RATES, markdown
from tests.support.models import full_size
from tests.support.models.full_size import IQ3_S, IQ4_XS, Q4_K, Q5_K, Q6_K, Q8_0

H100 = Rates(3e12, 120e12, 45e9, 10e9)
XEON = {IQ3_S: Rates(21e9, 300e9), IQ4_XS: Rates(53e9, 600e9)}  # by the type of the gate and up experts


def footprint_of(recipe):
    tensors, sizes = recipe.tensors(), gguf.GGML_QUANT_SIZES
    weights = {name: math.prod(shape) for name, (_, shape) in tensors.items()}
    types = {name: int(kind) for name, (kind, _) in tensors.items()}
    stored = {name: weights[name] // sizes[kind][0] * sizes[kind][1] for name, kind in types.items()}
    return measure(replace(recipe.shape.header(1), tensor_types=types, tensor_weights=weights), stored)


def _35b(gate_and_up, down=IQ4_XS, attention=Q6_K, rest=IQ4_XS):
    def kind_of(name, *_):
        if "_exps" in name:
            return down if "down" in name else gate_and_up
        return attention if re.search(r"attn_(qkv|v)\.", name) else rest

    return footprint_of(replace(full_size.qwen36_35b(), kind_of=kind_of))


class Run(NamedTuple):
    name: str
    footprint: object
    speeds: Speeds
    config: dict
    writes: float
    reads: float | None = None  # of a prompt of 4,096
    card: int = 80
    routing: object = Routing(0)  # as random routers are

    def predicted(self):
        config = {"context": 8192, "parallel": 1, "speculate": False, "expert_cache_mb": 0} | self.config
        needs = Needs(self.footprint, ModelConfig(**config), 8192, speeds=self.speeds)
        plan = place(needs, MemoryBudget(64 * GIB, {"GPU0": (self.card - 1) * GIB}))
        forecaster = Forecaster(self.footprint, plan, self.speeds, self.routing)
        return forecaster.writing(0), forecaster.reading(4096)


def _h100(name, footprint, writes, reads, kind=IQ3_S, **config):
    sizes = {"ubatch_size": 2048} if "cpu_expert_layers" in config else {}
    return Run(f"H100, {name}", footprint, Speeds(XEON[kind], {"GPU0": H100}), config | sizes, writes, reads)


def _reported(name, footprint, rates, card, writes, reads=None, **config):
    return Run(name, footprint, Speeds(USUAL_CPU, {"GPU0": rates}), config, writes, reads, card, PUBLISHED)


def measured_runs():
    small, dense, mixed = (
        footprint_of(full_size.qwen35_4b()),
        footprint_of(full_size.qwen35_9b()),
        _35b(IQ3_S),
    )
    cached = {"cpu_expert_layers": 31, "expert_cache_mb": 4096}
    return [
        _h100("the 4B", small, 260, 8181),
        _h100("the 9B, by llama-server", dense, 196, 6514),
        _h100("the 9B with its head", dense, 277, 5039, speculate=True),
        _h100("the 35B, by llama-server", _35b(IQ4_XS), 200, 6114),
        _h100("the 35B with its head", _35b(IQ4_XS), 278, 5179, speculate=True),
        _h100("IQ3_S experts of 21 layers in RAM", mixed, 59, 4783, cpu_expert_layers=21),
        _h100("those of 26, with the head", mixed, 53, 3417, cpu_expert_layers=26, speculate=True),
        _h100("those of about 31, with 4 GB cached", mixed, 87, 3786, **cached),
        _h100(
            "IQ4_XS experts of about 23 layers in RAM", _35b(IQ4_XS), 82, 3908, IQ4_XS, cpu_expert_layers=23
        ),
    ]


def reported_runs():
    large, usual = _35b(Q4_K, Q5_K, Q8_0, Q8_0), footprint_of(full_size.qwen36_35b())
    return [
        _reported(
            "RTX 3060, the 35B at Q4_K_XL (Strata)", large, RATES[12], 12, 50, 1328, cpu_expert_layers=26
        ),
        _reported(
            "RTX 4070 Super, the 35B with its head (ik_llama.cpp)",
            usual,
            Rates(455e9, 50e12, 24e9),
            12,
            90,
            speculate=True,
        ),
        _reported(
            "RTX 3090, a dense 27B (lucebox)", MODELS["Qwen3.6 27B"].needs().footprint, RATES[24], 24, 38
        ),
    ]


def table():
    def cells(measured, predicted):
        return (
            [f"{measured:,}", f"{predicted:,.0f} ({predicted / measured - 1:+.0%})"] if measured else ["", ""]
        )

    rows = [["Run", "Wrote", "Predicted", "Read", "Predicted"]]
    for run in measured_runs() + reported_runs():
        writes, reads = run.predicted()
        rows.append([run.name, *cells(run.writes, writes), *cells(run.reads, reads)])
    return markdown(rows)


if __name__ == "__main__":
    print(table())
