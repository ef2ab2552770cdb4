"""The planner, on the shapes of real models and pretend cards."""

import math
import re
from dataclasses import replace
from pathlib import Path

import pytest

from appliance.engine.fit.placement import MemoryBudget, Saved
from appliance.engine.fit.planner import place
from appliance.engine.rates import USUAL_CARD, USUAL_CPU, Rates, Speeds
from tests.engine.fit import forecast_table
from tests.engine.fit.fit_table import CARDS, GIB, MODELS, Popular, best_speed, budget, default_plan, tables
from tests.support.models import shapes
from tests.support.models.qwen4 import qwen4_35b

MIB = 1 << 20
EXPERTS, HYBRID, DENSE = MODELS["Qwen3.6 35B A3B"], MODELS["Qwen3.5 9B"], MODELS["Mistral Small 24B"]


def plan(model, *cards, ram=28, **config):
    given = budget(*cards, ram=ram)
    placement = place(model.needs(**config), given)
    assert placement.fits == (
        placement.total_ram <= given.ram
        and all(size <= given.devices[name] for name, size in placement.device_bytes.items())
    )
    return placement


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_shape_has_the_parameters_of_the_real_model(model):
    values = model.shape.hyperparameters
    head = f"blk.{values['block_count'] - values.get('nextn_predict_layers', 0)}."
    count = sum(math.prod(shape) for name, shape in model.shape.tensors.items() if not name.startswith(head))
    assert count / 1e9 == pytest.approx(model.billions, abs=0.015)


def test_the_tables_in_the_manual_are_the_planners():
    docs = Path(__file__).parents[3] / "docs"
    for table, page in zip(tables(), ("gpu.md", "performance.md", "performance.md"), strict=True):
        assert table in (docs / page).read_text("utf-8")


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("name", MODELS)
def test_the_default_is_within_a_twentieth_of_the_best_and_never_behind_no_drafting(name, card):
    chosen, plain = default_plan(name, card), default_plan(name, card, speculate=False)
    assert (chosen.fits, chosen.context >= 16384) == (True, True)
    assert 0.95 <= chosen.speed / best_speed(name, card) < 1.01
    assert chosen.speed >= plain.speed
    assert chosen.forecast.writing >= plain.forecast.writing


def test_the_forecast_is_within_a_fifth_of_each_run_on_a_card():
    for run in forecast_table.measured_runs():
        assert run.predicted() == pytest.approx((run.writes, run.reads), rel=0.2), run.name


def on(model, card, *, cpu=USUAL_CPU, rates=USUAL_CARD, **config):
    return place(replace(model.needs(**config), speeds=Speeds(cpu, {"GPU0": rates})), budget(card))


def test_a_head_is_left_out_where_the_experts_that_it_pushes_out_cost_more():
    """As measured, with a fast card and a CPU that unpacks the experts slowly."""
    pc = {"cpu": Rates(10e9, 300e9), "rates": forecast_table.H100, "expert_cache_mb": 0}
    assert [on(EXPERTS, card, **pc).mtp for card in (12, 17, 24)] == [False, False, True]


def test_the_cpu_takes_more_of_a_caches_misses_on_a_slower_link():
    links = [replace(USUAL_CARD, upload=rate, mapped_upload=rate) for rate in (3e9, 24e9, 200e9)]
    shares = [on(EXPERTS, 12, rates=link).expert_cache_cpu_share for link in links]
    assert shares == sorted(set(shares), reverse=True)
    assert (shares[0] < 1, shares[-1]) == (True, 0)


def test_uploading_pays_later_with_a_slower_link_and_sooner_with_a_slower_cpu():
    def threshold(link, cpu, model=EXPERTS):
        rates = replace(USUAL_CARD, upload=link, mapped_upload=link)
        return on(model, 12, cpu=cpu, rates=rates, expert_cache_mb=0).upload_from

    usual = threshold(24e9, USUAL_CPU)
    assert 32 < threshold(50e9, Rates(20e9, 300e9)) < usual < threshold(12e9, USUAL_CPU) < 2048
    assert threshold(24e9, USUAL_CPU, DENSE) < usual  # whose every weight is multiplied by every token
    assert on(EXPERTS, 24).upload_from is None


def test_the_line_gives_a_speed_only_if_the_pc_was_measured():
    measured = on(EXPERTS, 12)
    assert re.fullmatch(
        r"All layers on GPU0, the experts of \d+ layers in RAM with the most used [\d.]+ GB on the card, .*"
        r" KV: it should write about \d+ tokens a second, and read [\d,]+\.",
        measured.summary,
    )
    said = float(re.search(r"about (\d+)", measured.summary)[1])
    assert said == pytest.approx(measured.forecast.writing, rel=0.05)
    assert plan(EXPERTS, 12).summary.endswith(" KV.")


@pytest.mark.parametrize(("name", "card"), [("Qwen3.5 9B", 8), ("Gemma 3 12B", 12), ("Gemma 4 31B", 24)])
def test_a_model_that_suits_a_card_is_all_on_it_with_an_agents_context(name, card):
    placement = plan(MODELS[name], card)
    assert (placement.cpu_layers, placement.context >= 32768, placement.parallel >= 2) == (0, True, True)


def test_a_shrinking_card_loses_idle_slots_then_a_long_context_then_layers():
    plans = [plan(HYBRID, size / 8) for size in range(16 * 8, 4 * 8, -1)]
    losses = [
        [p.parallel < 8 for p in plans],
        [p.context < 65536 for p in plans],
        [p.cpu_layers > 0 for p in plans],
    ]
    firsts = [lost.index(True) for lost in losses]
    assert firsts[0] > 0
    assert firsts == sorted(set(firsts))
    assert min(p.context for p in plans) == 16384


@pytest.mark.parametrize("card", [6, 8, 12, 16])
def test_experts_move_to_ram_before_anything_that_an_agent_needs(card):
    placement = plan(EXPERTS, card)
    assert (placement.cpu_layers, placement.context >= 32768, placement.uploads_weights) == (0, True, True)
    assert (card - 1) * GIB - placement.device_bytes["GPU0"] < MIB  # the cache has what is left
    assert placement.batch_size == placement.ubatch_size == 2048


def test_weights_are_pinned_as_far_as_the_driver_allows():
    def loading(pinnable, **config):
        placement = place(EXPERTS.needs(**config), replace(budget(12), pinnable=pinnable * GIB))
        assert placement.pinned_bytes <= pinnable * GIB or config
        return placement.load_mode, placement.pinned_bytes > 0, placement.mapped_bytes > 0

    assert loading(math.inf) == loading(12) == loading(4, load_mode="none") == ("none", True, False)
    assert loading(4) == (None, False, True)
    first = plan(EXPERTS, 12)
    assert budget(12).beside(first).pinnable == budget(12).pinnable - first.pinned_bytes


def test_on_windows_a_file_with_weights_on_a_card_is_mapped_only_if_ram_is_short():
    def loading(*cards, ram=28):
        placement = place(EXPERTS.needs(), replace(budget(*cards, ram=ram), maps_whole_files=True))
        return placement.load_mode, placement.pinned_bytes > 0

    assert (loading(24), loading(12), loading(6)) == (("none", False), ("none", True), ("none", False))
    assert loading() == loading(8, ram=8) == (None, False)


def test_a_card_has_room_for_an_f16_copy_of_one_layers_quantized_cache():
    stated = {"context": 32768, "parallel": 1, "projector_on_gpu": False}
    full, small = (plan(DENSE, 24, kv_type=kind, **stated).device_bytes["GPU0"] for kind in ("f16", "q8_0"))
    layer = 32768 * 2 * 8 * 128 * 2
    assert small == full - 40 * layer * 15 // 32 + layer


@pytest.mark.parametrize(
    ("model", "cards", "saved", "keeps"),
    [
        (HYBRID, [24], Saved("q8_0", True), True),
        (HYBRID, [24], Saved("f16", False), False),  # the head is worth far more
        (HYBRID, [24], Saved("q4_0", True), False),  # the owner no longer asks for it
        (MODELS["Llama 3.1 8B"], [12], Saved("f16", False), True),  # with less context
        (MODELS["Llama 3.1 8B"], [8], Saved("f16", False), False),  # it would be too little
        (EXPERTS, [12], Saved("f16", True), True),
        (EXPERTS, [], Saved("q8_0", True), True),
    ],
)
def test_the_plan_of_saved_prompts_is_kept_unless_it_is_clearly_worse(model, cards, saved, keeps):
    fresh, again = plan(model, *cards), place(replace(model.needs(), saved=saved), budget(*cards))
    assert (fresh.kv_type, fresh.mtp) != saved
    assert (again.kv_type, again.mtp) == (saved if keeps else (fresh.kv_type, fresh.mtp))
    assert (again.fits, again.speed >= 0.95 * fresh.speed) == (True, True)
    stated = replace(model.needs(kv_type=fresh.kv_type), saved=saved)
    assert place(stated, budget(*cards)).kv_type == fresh.kv_type


def test_a_table_of_n_grams_takes_no_memory():
    small, large = (qwen4_35b(rows=rows) for rows in (1, 20_000_000))
    first, second = (plan(Popular(shape, 0, shape.parameters * 0.53e-9), 12) for shape in (small, large))
    assert (second.fits, second.on_disk_bytes > 20e9) == (True, True)
    assert second.expected_bytes == pytest.approx(first.expected_bytes, rel=1e-3)


def test_weights_that_stay_put_are_mapped_and_read_in_usual_batches():
    for placement in plan(EXPERTS, 24), plan(EXPERTS):
        assert (placement.uploads_weights, placement.load_mode, placement.batch_size) == (False, None, 512)
    assert plan(DENSE, 8).uploads_weights
    assert not place(DENSE.needs(), replace(budget(8), remote=frozenset({"GPU0"}))).uploads_weights


def test_experts_are_not_pinned_where_ram_is_short_and_the_card_is_still_used():
    placement = plan(EXPERTS, 8, ram=8)
    assert (placement.load_mode, placement.fits, placement.cpu_layers) == (None, False, 0)
    assert placement.context >= 16384


def test_a_card_has_budget_for_the_expert_cache_and_for_a_tensor_in_passing():
    def taken(moved, **config):
        stated = {"context": 8192, "parallel": 1, "batch_size": 512, "projector_on_gpu": False}
        return plan(EXPERTS, 24, cpu_expert_layers=moved, **stated, **config).device_bytes["GPU0"]

    experts = EXPERTS.needs().footprint.layers[0].experts
    assert taken(0) - taken(1) == pytest.approx(experts * 2 / 3, abs=2)
    assert taken(20, expert_cache_mb=2048) - taken(20) == 2 * GIB
    cached = plan(EXPERTS, 12, expert_cache_mb=4096)
    assert (cached.expert_cache_bytes, cached.fits) == (4 * GIB, True)
    assert plan(EXPERTS, 24, expert_cache_mb=4096).expert_cache_bytes == 0


def test_a_second_card_is_used_when_needed_and_gets_several_batches_at_once():
    assert list(plan(HYBRID, 24, 8).layers) == ["GPU0"]
    both = plan(EXPERTS, 12, 12)
    assert (list(both.layers), both.cpu_layers, both.cpu_expert_layers) == (["GPU1", "GPU0"], 0, 0)
    assert (both.batch_size, both.ubatch_size) == (2048, 512)
    assert 0 < plan(EXPERTS, 8, 8).cpu_expert_layers < plan(EXPERTS, 8).cpu_expert_layers


def test_idle_slots_do_not_spread_a_model_over_a_second_card():
    assert list(plan(HYBRID, 10, 8).layers) == ["GPU0"]


def test_an_integrated_gpu_has_no_memory_of_its_own():
    shared = MemoryBudget(10 * GIB, {"GPU0": 15 * GIB}, integrated=frozenset({"GPU0"}))
    placement = place(HYBRID.needs(), shared)
    assert placement.fits
    assert placement.ram_bytes + placement.device_bytes["GPU0"] <= shared.ram
    assert not place(DENSE.needs(), shared).fits


def test_a_19_gb_model_serves_an_agent_and_a_second_client_in_24_gb_of_ram():
    model = EXPERTS._replace(size_gb=19.3, projector_gb=0)
    placement = place(model.needs(), MemoryBudget(22 * GIB, reserve=3 * GIB // 2, cache=2 * GIB))
    assert (placement.context, placement.parallel, placement.mtp) == (65536, 2, True)
    assert placement.checkpoint_bytes >= 6 * 62 * MIB
    assert placement.total_ram <= 20.5 * GIB


def test_without_a_gpu_checkpoints_give_way_before_the_context_but_three_stay():
    plans = [plan(MODELS["Gemma 3 12B"], ram=size, kv_type="f16") for size in (28, 13, 10.9, 4)]
    counts = [round(p.checkpoint_bytes / (320 * MIB)) for p in plans]
    assert (counts[0], counts[2:]) == (12, [3, 3])
    assert all(p.context == 65536 for p, count in zip(plans, counts, strict=True) if count > 3)
    assert [(p.context, p.fits) for p in plans[-1:]] == [(2048, False)]
    assert plan(DENSE).checkpoint_bytes == 0


def test_a_tiny_card_takes_what_it_can():
    placement = plan(EXPERTS, 2)
    assert (placement.cpu_expert_layers, placement.fits) == (41, True)
    assert 0 < placement.layers["GPU0"] < 42


def test_checkpoints_take_only_room_that_is_left_on_the_card():
    on, off = plan(HYBRID, 24), plan(HYBRID, 24, keep_on_gpu=False)
    assert (on.checkpoints_on_card, off.checkpoints_on_card) == (True, False)
    states = (on.parallel + 1 + on.rollback) * 50 * MIB
    assert on.device_bytes["GPU0"] - off.device_bytes["GPU0"] == pytest.approx(states, rel=0.02)
    tight, without = plan(HYBRID, 7.5), plan(HYBRID, 7.5, keep_on_gpu=False)
    assert (tight.context, tight.parallel, tight.mtp) == (without.context, without.parallel, without.mtp)


def test_the_head_is_counted_with_its_kv_and_the_states_to_roll_back_to():
    stated = {"context": 32768, "parallel": 4, "kv_type": "f16", "projector_on_gpu": False}
    stated["keep_on_gpu"] = False
    on, off = plan(HYBRID, 24, **stated), plan(HYBRID, 24, speculate=False, **stated)
    assert ((on.mtp, on.rollback), (off.mtp, off.rollback)) == ((True, 3), (False, 0))
    weights, kv, states = HYBRID.needs().footprint.layers[-1].dense, 32768 * 4096, 3 * 4 * 50 * MIB
    assert 0 < on.device_bytes["GPU0"] - off.device_bytes["GPU0"] - weights - kv - states < 200 * MIB


@pytest.mark.parametrize("is_head", [True, False])
def test_a_named_draft_takes_the_place_of_the_files_own_head(is_head):
    shape = shapes.qwen35(32, 4096, 12288, 16, 4, 32, trunk=False) if is_head else MODELS["Qwen3.5 4B"].shape
    placement = plan(HYBRID, 24, draft=Popular(shape, 0, 1.5).needs())
    draft = placement.draft
    assert (placement.mtp, placement.rollback, draft.mtp, draft.rollback) == (False, 3, is_head, 0)
    assert (draft.context, draft.parallel) == (placement.context, placement.parallel)
    assert draft.device_bytes["GPU0"] > 0.8e9 + 65536 * 4096
    alone = plan(HYBRID, 24, speculate=False)
    assert placement.device_bytes["GPU0"] > alone.device_bytes["GPU0"] + draft.device_bytes["GPU0"]


def test_a_file_that_only_claims_a_head_has_none():
    tensors = {name: shape for name, shape in HYBRID.shape.tensors.items() if not name.startswith("blk.32.")}
    assert not plan(HYBRID._replace(shape=replace(HYBRID.shape, tensors=tensors)), 24).mtp


def test_the_owner_overrides_each_choice():
    assert plan(DENSE, 8, context=131072).context == 131072
    assert plan(DENSE, 8, kv_type="f16").kv_type == "f16"
    assert plan(DENSE, 24, gpu_layers=0).layers == {}
    assert plan(DENSE, 24, gpu_layers=10).layers == {"GPU0": 10}
    assert plan(DENSE, 6, gpu_layers=99).layers == {"GPU0": 41}
    assert plan(DENSE, 24, 24, split=[3, 1]).layers == {"GPU1": 10, "GPU0": 31}
    assert plan(HYBRID, 8, parallel=8).parallel == 8
    assert plan(HYBRID, 8, projector_on_gpu=True).projector_device == "GPU0"
    assert plan(HYBRID, 24, projector_on_gpu=False).projector_device is None
    assert plan(EXPERTS, 24, cpu_expert_layers=5).cpu_expert_layers == 5
    assert plan(EXPERTS, 8, cpu_expert_layers=38).expert_cache_bytes == 0
    assert plan(EXPERTS, 8, expert_cache_mb=0).expert_cache_bytes == 0
    assert plan(EXPERTS, 8, expert_cache_cpu_share=0.125).expert_cache_cpu_share == 0.125
    assert plan(EXPERTS, 8, load_mode="mmap").load_mode == "mmap"
    assert plan(EXPERTS, 8, batch_size=512).ubatch_size == 512
    sized = plan(EXPERTS, 8, batch_size=4096, ubatch_size=1024)
    assert (sized.batch_size, sized.ubatch_size) == (4096, 1024)
