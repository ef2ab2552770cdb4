"""What the planner chose, on the real engine."""

import logging
import re
from collections import Counter
from contextlib import closing
from dataclasses import replace

import llama_cpp
import numpy as np
import pytest
import tomlkit

from appliance.engine.fit.footprint import Dimensions, measure
from appliance.engine.fit.model_fit import ModelFit
from appliance.engine.fit.placement import MemoryBudget
from appliance.engine.hardware.machine import Machine
from appliance.engine.hardware.tuning import Tuned
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.projector import MediaSegment
from appliance.engine.loading import loaded
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from appliance.store.settings import Settings
from tests.support import files
from tests.support.allocations import allocated_bytes
from tests.support.models import shapes
from tests.support.models.projectors import projector
from tests.support.models.qwen4 import qwen4_35b
from tests.support.random_weights import random_models, tiny_models

GIB, MB = 1 << 30, 10**6


def entry_for(home, path, **config):
    table = {"path": str(path), "threads": 1} | config
    home.catalogue.write_text(tomlkit.dumps({"models": {"mine": table}}))
    return Catalogue(home).find("mine")


def fit_for(home, path, **config):
    return ModelFit(entry_for(home, path, **config), MemoryBudget(16 * GIB))


def logged_bytes(log, kind):
    return sum(float(size) * 2**20 for size in re.findall(rf"{kind} buffer size = +([\d.]+) MiB", log))


@pytest.mark.parametrize(("context", "kv_type"), [(2048, "f16"), (32768, "f16"), (16384, "q8_0")])
@pytest.mark.parametrize("model", [files.starter, tiny_models.gemma, random_models.hybrid])
@pytest.mark.thorough
def test_the_estimate_is_within_a_tenth_of_what_is_allocated(home, caplog, model, context, kv_type):
    with caplog.at_level(logging.INFO, "llama.cpp"):
        running = loaded.load(fit_for(home, model(), context=context, kv_type=kv_type, rope_scale=8))
    running.close()
    assert running.placement.context == context
    assert running.placement.ram_bytes == pytest.approx(allocated_bytes(caplog.text)["RAM"], rel=0.1)


def try_head(model, options):
    params = options.native()
    params.ctx_type, params.n_rs_seq = llama_cpp.LLAMA_CONTEXT_TYPE_MTP, 0
    context = llama_cpp.llama_init_from_model(model.handle, params)
    assert context
    llama_cpp.llama_free(context)


SHAPES = {
    "lfm2": shapes.lfm2(),
    "granite": shapes.granite_hybrid(),
    "nemotron": shapes.nemotron_h(),
    "qwen": shapes.qwen35(4, 2560, 9216, 16, 4, 32, tied=True),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.thorough
def test_at_real_widths_states_are_exact_and_buffers_close(home, tmp_path, caplog, shape):
    fit = fit_for(home, shape.write_zeros(tmp_path / "zeros.gguf"), context=8192)
    placement = fit.placement()
    options = loaded.context_options(placement, fit.entry)
    with (
        caplog.at_level(logging.INFO, "llama.cpp"),
        closing(loaded.open_model(fit, placement)) as model,
        closing(Context(model, options)) as context,
    ):
        if placement.mtp:
            try_head(model, options)
        context.decode([Chunk(0, 0, [300], 0)])
        checkpoint = len(context.checkpoint(0))
    footprint = measure(fit.entry.header(), fit.entry.tensor_bytes())
    size = Dimensions(8192, "f16", placement.parallel, placement.ubatch_size, placement.rollback)
    states = sum(layer.memory(size) for layer in footprint.layers)
    assert states == pytest.approx(logged_bytes(caplog.text, "(?:KV|RS)"), abs=20_000)
    assert checkpoint <= footprint.checkpoint(size) < checkpoint + 100_000
    assert footprint.scratch(size) == pytest.approx(logged_bytes(caplog.text, "compute"), abs=70 << 20)
    assert placement.ram_bytes == pytest.approx(allocated_bytes(caplog.text)["RAM"], rel=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("context", "load_mode"), [(32768, "mmap"), pytest.param(65536, "none", marks=pytest.mark.slow)]
)
def test_qwen4_leaves_its_table_on_disk_and_is_estimated(home, tmp_path, caplog, context, load_mode):
    path = qwen4_35b(4, rows=200_000, experts=16).write_zeros(tmp_path / "zeros.gguf")
    fit = fit_for(home, path, context=context, load_mode=load_mode, parallel=2)
    placement = fit.placement()
    options = loaded.context_options(placement, fit.entry)
    with (
        caplog.at_level(logging.INFO, "llama.cpp"),
        closing(loaded.open_model(fit, placement)) as model,
        closing(Context(model, options)) as running,
    ):
        try_head(model, options)
        running.decode([Chunk(0, 0, [300, 301], 0)])
    assert re.search("per_layer_token_embd.weight .* lazy read enabled", caplog.text)
    footprint = measure(fit.entry.header(), fit.entry.tensor_bytes())
    size = Dimensions(context, "f16", 2, placement.ubatch_size, placement.rollback)
    states = sum(layer.memory(size) for layer in footprint.layers)
    assert states == pytest.approx(logged_bytes(caplog.text, "(?:KV|RS)"), abs=20_000)
    assert footprint.scratch(size) == pytest.approx(logged_bytes(caplog.text, "compute"), rel=0.15)
    table = 16 * 200_000 * 128 * 2  # which llama.cpp lists with the weights that it has mapped
    assert placement.ram_bytes == pytest.approx(allocated_bytes(caplog.text)["RAM"] - table, rel=0.02)


@pytest.mark.thorough
def test_a_head_in_a_file_of_its_own_is_estimated(home, tmp_path, caplog):
    main, head = (
        entry_for(home, shape.write_zeros(tmp_path / f"{index}.gguf"))
        for index, shape in enumerate(
            [SHAPES["qwen"], shapes.qwen35(4, 2560, 9216, 16, 4, 32, tied=True, trunk=False)]
        )
    )
    fit = ModelFit(replace(main, draft=head), MemoryBudget(16 * GIB))
    placement = fit.placement().draft
    with (
        caplog.at_level(logging.INFO, "llama.cpp"),
        closing(loaded.open_model(fit, placement, head)) as model,
    ):
        try_head(model, loaded.context_options(placement, head))
    assert placement.ram_bytes == pytest.approx(allocated_bytes(caplog.text)["RAM"], rel=0.05)


def test_a_refused_allocation_is_retried_smaller(home, monkeypatch):
    """Stands in for a driver that hands out less than it reports."""
    tried = []

    def driver(_fit, placement, _prefixes):
        tried.append(Counter(placement.device_bytes)["GPU0"])
        if tried[-1] > grants:
            raise ApplianceError("failed to allocate a buffer")
        return placement

    monkeypatch.setattr(loaded, "_load", driver)
    fit = ModelFit(Catalogue(home).find(None), MemoryBudget(8 * GIB, {"GPU0": 8 * GIB}))
    grants = 250 * MB
    assert loaded.load(fit).layers
    assert tried == sorted(set(tried), reverse=True)
    assert len(tried) > 1
    grants = 0
    assert loaded.load(fit).layers == {}


def test_a_context_ends_where_the_models_positions_do(home):
    capped = fit_for(home, files.starter(), context=20000).placement()
    assert capped.context == 8192
    assert "not 20000" in capped.summary
    assert fit_for(home, files.starter(), context=20000, rope_scale=2).placement().context == 16384


def test_learned_positions_cannot_be_stretched(home, tmp_path):
    shape = shapes.llama(1, 128, 128, 1, 1, 300)
    shape.tensors["position_embd.weight"] = (1024, 128)
    with pytest.raises(ApplianceError, match="learned positions"):
        fit_for(home, shape.write_zeros(tmp_path / "a.gguf"), rope_scale=2).placement()


def test_a_head_alone_is_no_model(home, tmp_path):
    path = shapes.qwen35(4, 128, 128, 1, 1, 16, trunk=False).write_zeros(tmp_path / "head.gguf")
    with pytest.raises(ApplianceError, match="Name it as the `draft`"):
        fit_for(home, path).placement()


def test_settings_reach_the_engine(home, caplog):
    config = {"batch_size": 1024, "ubatch_size": 128, "load_mode": "none", "rope_scale": 4, "context": 2048}
    with caplog.at_level(logging.INFO, "llama.cpp"):
        loaded.load(fit_for(home, files.starter(), **config)).close()
    for pattern in (
        r"n_batch += 1024",
        r"n_ubatch += 128",
        "load_mode = none",
        r"freq_scale += 0\.25",
        "YaRN",
    ):
        assert re.search(pattern, caplog.text), pattern


def test_a_picture_that_must_be_seen_at_once_is_never_split(home):
    eyes = str(projector(64, "gemma"))
    picture = np.zeros((64, 64, 3), np.uint8)
    with closing(loaded.load(fit_for(home, tiny_models.gemma(), projector=eyes, context=1024))) as model:
        (size,) = [len(p.tokens) for p in model.projector.read(picture) if isinstance(p, MediaSegment)]
        model.projector._ubatch_size = size - 1  # below any that can be set, for so small a projector
        with pytest.raises(ApplianceError, match=f"{size} tokens at once"):
            model.projector.read(picture)


@pytest.mark.parametrize(
    ("config", "sizes"),
    [({}, (128, 128)), ({"batch_size": 512}, (512, 512)), ({"projector": True}, (512, 512))],
)
def test_a_tuned_batch_yields_to_the_owner_and_to_pictures(home, config, sizes):
    if "projector" in config:
        config = {"projector": str(projector(576, "gemma"))}
    entry, machine = entry_for(home, files.starter(), gpu_layers=0, **config), Machine(home, Settings())
    tuned = Tuned(threads=1, batch_size=128, flash_attention=True, kv_type="f16")
    machine.tunings.remember(entry, machine.hardware(entry), tuned)
    placement = machine.fit(entry).placement()
    assert (placement.batch_size, placement.ubatch_size) == sizes
