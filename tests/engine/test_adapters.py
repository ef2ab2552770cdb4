"""LoRA adapters from models.toml, on the real engine."""

import shutil
from contextlib import closing

import pytest

from appliance.engine.fit.placement import MemoryBudget
from appliance.engine.job import Job, Sampling
from appliance.engine.loading import loaded
from appliance.engine.prefixes.prefix_cache import PrefixCache
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from tests.engine.test_loading import GIB, fit_for
from tests.support.models.adapters import write_adapter, write_merged
from tests.support.random_weights import tiny_models

pytestmark = pytest.mark.anyio
PROMPT = [tiny_models.FIRST_WORD + n * n % 50 for n in range(200)]


@pytest.fixture
def base(home):
    for seed, name in enumerate(["one.gguf", "two.gguf"]):
        write_adapter(home.root / name, tiny_models.path("attention"), seed)
    return tiny_models.path("attention")


async def next_token(fit, prefixes=None):
    """Its log probabilities, and how much of the prompt was reused."""
    with closing(loaded.load(fit, prefixes)) as running:
        job = Job(prompt=PROMPT, sampling=Sampling(max_tokens=1, top_logprobs=tiny_models.VOCABULARY), key="")
        token, _ = [output async for output in running.engine.generate(job)]
    return dict(token.logprobs.top), job.cached_tokens


async def test_adapters_give_what_merged_weights_give(home, base):
    adapters = [{"path": "one.gguf"}, {"path": "two.gguf", "scale": -0.5}]
    adapted, _ = await next_token(fit_for(home, base, adapters=adapters))
    merged, _ = await next_token(
        fit_for(home, write_merged(home.root / "merged.gguf", base, {0: 1, 1: -0.5}))
    )
    plain, _ = await next_token(fit_for(home, base))
    assert adapted == pytest.approx(merged, abs=0.03)
    assert adapted != pytest.approx(plain, abs=1)


async def test_a_saved_prompt_is_only_for_the_same_adapters_at_the_same_scales(home, base):
    async def reused(*adapters):
        return (await next_token(fit_for(home, base, adapters=[*adapters]), prefixes))[1]

    choices = [[], [{"path": "one.gguf"}], [{"path": "two.gguf"}], [{"path": "one.gguf", "scale": 0.5}]]
    with closing(PrefixCache(home.prompt_cache, GIB, GIB)) as prefixes:
        assert [await reused(*choice) for choice in choices] == [0] * 4
        assert [await reused(*choice) for choice in choices] == [len(PROMPT) - 1] * 4
        write_adapter(home.root / "one.gguf", base, seed=9)
        assert await reused({"path": "one.gguf"}) == 0


def test_the_fit_counts_them_where_their_layers_are(home, base):
    plain, adapted = fit_for(home, base), fit_for(home, base, adapters=[{"path": "one.gguf"}] * 2)
    size = pytest.approx(2 * (home.root / "one.gguf").stat().st_size, rel=0.1)
    assert adapted.placement().ram_bytes - plain.placement().ram_bytes == size
    card = MemoryBudget(GIB, {"card": GIB})
    assert adapted.placement(card).device_bytes["card"] - plain.placement(card).device_bytes["card"] == size


def test_one_that_cannot_be_used_is_named(home, base):
    write_adapter(home.root / "other.gguf", tiny_models.path("window"))
    for name, cause in {"other.gguf": "arch mismatch", "absent.gguf": "Cannot read", base: "adapter"}.items():
        with pytest.raises(ApplianceError, match=cause) as failure:
            loaded.load(fit_for(home, base, adapters=[{"path": str(name)}]))
        assert str(name) in str(failure.value)


def test_one_in_the_models_folder_is_not_listed_as_a_model(home, base):
    fit_for(home, base, adapters=[{"path": str(write_adapter(home.folder("models") / "style.gguf", base))}])
    write_adapter(home.folder("models") / "unused.gguf", base)
    shutil.copy(base, home.folder("models") / "whole.gguf")
    assert [*map(Catalogue(home).knows, ["style", "unused", "whole"])] == [False, False, True]
