"""llama.cpp's own way to tokenize, as a reference."""

import llama_cpp


def tokenize_with_specials(vocabulary, text):
    data = text.encode()
    tokens = (llama_cpp.llama_token * (len(data) + 8))()
    return tokens[
        : llama_cpp.llama_tokenize(vocabulary._handle, data, len(data), tokens, len(tokens), False, True)
    ]
