"""References from llama.cpp: its chat templates, and its own way to tokenize."""

from appliance.chat.templates.template import ChatTemplate
from tests.support import files


def real_template(name):
    return ChatTemplate(files.template_path(name).read_text("utf-8"), "<s>", "</s>")


def tokenize_with_specials(vocabulary, text):
    return vocabulary.tokenize(text, controls=True)
