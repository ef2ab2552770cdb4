import logging
from collections import Counter

import pytest

from appliance.engine import loaded
from appliance.engine.fit.footprint import measure
from appliance.engine.fit.placement import Room, place
from appliance.engine.machine import Machine, Prospect
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from appliance.models.config import ModelConfig
from appliance.models.gguf_header import GgufHeader
from appliance.store.settings import Settings
from tests.support import files, random_models
from tests.support.allocations import allocated_bytes

GIB, MB = 1 << 30, 10**6


def footprint(architecture, vocabulary, outside, per_layer, **hyperparameters):
    metadata = {f"{architecture}.{name.replace('__', '.')}": value for name, value in hyperparameters.items()}
    metadata |= {"general.architecture": architecture, "tokenizer.ggml.tokens": range(vocabulary)}
    layers = range(hyperparameters["block_count"])
    tensors = outside | {f"blk.{i}.{name}": size for i in layers for name, size in per_layer(i).items()}
    return measure(GgufHeader(metadata, tensors), tensors)


# The shapes of Qwen3.6-35B-A3B at 17.7 GB, and of a dense 14B model at 9 GB.
EXPERTS = footprint(
    "qwen35moe",
    248_320,
    {"token_embd.weight": 540 * MB, "output.weight": 420 * MB},
    lambda i: {
        "ffn_up_exps.weight": 380 * MB,
        "ssm_out.weight" if (i + 1) % 4 else "attn_output.weight": 38 * MB,
    },
    **{
        "block_count": 40,
        "embedding_length": 2048,
        "expert_used_count": 8,
        "expert_feed_forward_length": 512,
    },
    **{"attention__head_count_kv": 2, "attention__key_length": 256, "attention__value_length": 256},
    **{"ssm__inner_size": 4096, "ssm__state_size": 128, "ssm__conv_kernel": 4, "ssm__group_count": 16},
)
DENSE = footprint(
    "qwen3",
    151_936,
    {"token_embd.weight": 440 * MB, "output.weight": 640 * MB},
    lambda _: {"attn_output.weight": 198 * MB},
    **{"block_count": 40, "embedding_length": 5120, "feed_forward_length": 17408},
    **{"attention__head_count": 40, "attention__head_count_kv": 8},
)


def plan(model, *cards, ram=28, **config):
    """Each card has a gigabyte set aside for the desktop."""
    room = Room(ram * GIB, {f"GPU{index}": (size - 1) * GIB for index, size in enumerate(cards)})
    placement = place(model, ModelConfig(**config), 262_144, room)
    assert placement.fits == (
        placement.ram_bytes <= room.ram
        and all(size <= room.devices[n] for n, size in placement.device_bytes.items())
    )
    return placement


@pytest.mark.parametrize(("card", "moved"), [(6, 36), (8, 30), (12, 19), (16, 7), (24, 0)])
def test_experts_move_to_ram_before_any_layer_does(card, moved):
    placement = plan(EXPERTS, card)
    assert (placement.layers, placement.context, placement.fits) == ({"GPU0": 41}, 32768, True)
    assert placement.cpu_expert_layers == pytest.approx(moved, abs=1)
    assert placement.whole == (moved == 0)
    assert not moved or (card - 1) * GIB - placement.device_bytes["GPU0"] < 380 * MB


@pytest.mark.parametrize(
    ("card", "layers", "context", "kv_type"),
    [
        (6, 22, 8192, "q8_0"),
        (8, 32, 8192, "q8_0"),
        (12, 41, 32768, "q8_0"),
        (16, 41, 32768, "f16"),
        (24, 41, 32768, "f16"),
    ],
)
def test_a_dense_model_gives_up_kv_precision_then_context_then_layers(card, layers, context, kv_type):
    placement = plan(DENSE, card)
    assert (placement.layers, placement.context, placement.kv_type) == ({"GPU0": layers}, context, kv_type)
    assert placement.fits


def test_a_second_card_is_used_only_when_needed():
    assert plan(DENSE, 24, 8).layers == {"GPU0": 41}
    both = plan(EXPERTS, 12, 12)
    assert (list(both.layers), sum(both.layers.values()), both.whole) == (["GPU1", "GPU0"], 41, True)
    assert 0 < plan(EXPERTS, 8, 8).cpu_expert_layers < plan(EXPERTS, 8).cpu_expert_layers


def test_without_a_gpu_the_context_shrinks_to_the_ram():
    assert [(p.context, p.fits) for p in (plan(DENSE, ram=size) for size in (28, 9, 4))] == [
        (16384, True),
        (4096, True),
        (2048, False),
    ]


def test_a_tiny_card_takes_what_it_can():
    placement = plan(EXPERTS, 2)
    assert (placement.cpu_expert_layers, placement.fits) == (40, True)
    assert 0 < placement.layers["GPU0"] < 41


def test_the_owner_overrides_each_choice():
    assert plan(DENSE, 8, context=65536).context == 65536
    assert plan(DENSE, 8, kv_type="f16").kv_type == "f16"
    assert plan(DENSE, 24, gpu_layers=0).layers == {}
    assert plan(DENSE, 24, gpu_layers=10).layers == {"GPU0": 10}
    assert plan(DENSE, 6, gpu_layers=99).layers == {"GPU0": 41}
    assert plan(EXPERTS, 24, cpu_expert_layers=5).cpu_expert_layers == 5
    assert plan(DENSE, 24, 24, split=[3, 1]).layers == {"GPU1": 10, "GPU0": 31}


@pytest.mark.parametrize(("context", "kv_type"), [(2048, "f16"), (32768, "f16"), (16384, "q8_0")])
@pytest.mark.parametrize("model", [files.starter, files.gemma, random_models.hybrid])
@pytest.mark.thorough
def test_the_estimate_is_within_a_tenth_of_what_is_allocated(home, caplog, model, context, kv_type):
    entry = Catalogue(home, str(model()), context).find(None)
    entry.config.kv_type = kv_type
    with caplog.at_level(logging.INFO, "llama.cpp"):
        running = loaded.load(Machine(home, Settings()).prospect(entry, cpu_only=True))
    running.close()
    assert running.placement.ram_bytes == pytest.approx(allocated_bytes(caplog.text)["RAM"], rel=0.1)


def test_a_refused_allocation_is_retried_smaller(home, monkeypatch):
    """Stands in for a driver that hands out less than it reports."""
    tried = []

    def driver(_prospect, placement, _prefixes):
        tried.append(Counter(placement.device_bytes)["GPU0"])
        if tried[-1] > grants:
            raise ApplianceError("failed to allocate a buffer")
        return placement

    monkeypatch.setattr(loaded, "_load", driver)
    prospect = Prospect(Catalogue(home).find(None), Room(8 * GIB, {"GPU0": 8 * GIB}))
    grants = 250 * MB
    assert loaded.load(prospect).layers
    assert tried == sorted(set(tried), reverse=True)
    assert len(tried) > 1
    grants = 0
    assert loaded.load(prospect).layers == {}
