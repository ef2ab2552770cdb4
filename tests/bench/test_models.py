"""The models that the benchmark makes."""

import pytest

from tests.support.models import full_size

HEADER_BYTES = 11_000_000  # nearly all of it the vocabulary


@pytest.mark.parametrize(
    ("recipe", "published"),
    [
        (full_size.qwen35_2b(), 1_280_835_840),
        (full_size.qwen35_4b(), 2_740_937_888),
        (full_size.qwen35_9b(head=False), 5_680_522_464),
        (full_size.qwen36_35b(head=False), 17_730_509_792),
    ],
    ids=["2b", "4b", "9b", "35b"],
)
def test_its_tensor_types_add_up_to_the_published_file(recipe, published):
    assert recipe.size + HEADER_BYTES == pytest.approx(published, rel=0.003)


def test_the_experts_of_the_35b_are_not_of_the_type_in_its_name():
    tensors = full_size.qwen36_35b(8).tensors()
    kinds = [tensors[f"blk.7.ffn_{part}_exps.weight"][0].name for part in ("gate", "up", "down")]
    assert kinds == ["IQ3_S", "IQ3_S", "IQ4_XS"]
