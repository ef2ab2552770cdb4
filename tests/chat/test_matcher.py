"""llguidance's C interface, on a real vocabulary."""

import ctypes
from contextlib import closing

import numpy as np
import pytest

from appliance.chat.grammar import native
from appliance.chat.grammar.matcher import Compiler
from appliance.engine.llama.model import Model
from appliance.errors import InvalidRequest
from tests.support import files

GRAMMAR = 'start: "The größe is " /[0-9]{2}/ "."'


@pytest.fixture(scope="module")
def vocabulary():
    with closing(Model(files.vocabulary_path("qwen35"), vocabulary_only=True)) as model:
        yield model.vocabulary


def compiled(vocabulary, grammar):
    return Compiler(vocabulary, vocabulary.silent_tokens(()), ()).compile(grammar)


def test_other_threads_run_while_a_vocabulary_is_indexed(vocabulary):
    assert not native._new_tokenizer._flags_ & ctypes._FUNCFLAG_PYTHONAPI  # which would keep Python's lock
    assert vocabulary.spell(compiled(vocabulary, GRAMMAR).take_forced(99)).startswith("The größe is".encode())


def test_a_grammar_is_followed_to_its_end(vocabulary):
    shared = compiled(vocabulary, GRAMMAR)
    matcher = shared.copy()
    assert all(map(matcher.advance, vocabulary.tokenize("The größe is 4")))
    assert not matcher.advance(vocabulary.tokenize("x")[0])
    matcher.mask(logits := np.zeros(vocabulary.size, np.float32))
    assert vocabulary.spell(np.flatnonzero(logits == 0).tolist()) == b"0123456789"
    assert all(map(matcher.advance, vocabulary.tokenize("2.")))
    assert matcher.complete
    assert not shared.complete


def test_an_error_names_its_cause(vocabulary):
    with pytest.raises(InvalidRequest, match='unknown name: "missing"'):
        compiled(vocabulary, "start: missing")
