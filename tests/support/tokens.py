"""References from llama.cpp: its chat templates, and its own way to tokenize."""

import llama_cpp

from appliance.chat.template import ChatTemplate
from tests.support import files


def real_template(name):
    return ChatTemplate(files.template_path(name).read_text("utf-8"), "<s>", "</s>")


def tokenize_with_specials(vocabulary, text):
    data = text.encode()
    tokens = (llama_cpp.llama_token * (len(data) + 8))()
    return tokens[
        : llama_cpp.llama_tokenize(vocabulary._handle, data, len(data), tokens, len(tokens), False, True)
    ]
