"""A reply format's grammar and parser, without a model."""

import functools
import json

from appliance.chat.events import Called, Reasoning, Text
from appliance.chat.formats.reply_format import ReplyParser
from appliance.chat.grammar.matcher import Compiler
from appliance.engine.llama.model import Model
from tests.support import files
from tests.support.tokens import tokenize_with_specials


class ByteVocabulary:
    """A token for each byte, and one that ends the reply."""

    pieces = (*(bytes([byte]) for byte in range(255)), b"<end>")  # UTF-8 has no 255
    end_tokens = frozenset({255})
    specials = frozenset()

    def silent_tokens(self, _kept):
        return self.end_tokens

    def tokenize(self, text, continues=False):
        return list(text.encode())

    def spell(self, tokens):
        return bytes(tokens)


@functools.cache
def _real_vocabulary(name):
    return Model(files.vocabulary_path(name), vocabulary_only=True).vocabulary


class Speaker:
    def __init__(self, reply_format, vocabulary_name=None):
        self.format = reply_format
        self.vocabulary = vocabulary = (
            _real_vocabulary(vocabulary_name) if vocabulary_name else ByteVocabulary()
        )
        self.tokenize = (
            functools.partial(tokenize_with_specials, vocabulary) if vocabulary_name else vocabulary.tokenize
        )
        self.end = min(vocabulary.end_tokens)
        markers = reply_format.markers
        self._compiler = Compiler(
            vocabulary, vocabulary.silent_tokens(markers), markers, reply_format.closers
        )

    def matcher(self, expected):
        return self._compiler.compile(self.format.grammar(expected)).copy()

    def allows(self, text, expected):
        return all(map(self.matcher(expected).advance, [*self.tokenize(text), self.end]))

    def parse(self, pieces, expected):
        """The reasoning, the text and the calls."""
        parser = ReplyParser(self.format, expected)
        events = [event for piece in pieces for event in parser.feed(piece)] + parser.feed("", last=True)
        reasoning, text = (
            "".join(e.text for e in events if isinstance(e, kind)) for kind in (Reasoning, Text)
        )
        calls = [(e.call.name, json.loads(e.call.arguments)) for e in events if isinstance(e, Called)]
        return reasoning, text, calls

    def read(self, text, expected):
        """The same, which must not depend on where the text is cut."""
        whole = self.parse([text], expected)
        for pieces in [list(text), *([text[:cut], text[cut:]] for cut in range(len(text)))]:
            assert self.parse(pieces, expected) == whole, pieces
        return whole
