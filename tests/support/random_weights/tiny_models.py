"""Random models of real architectures with a vocabulary of 320, so that a step takes under a millisecond.

Their weights are not quantized, so that two ways to the same context differ by little more than rounding.
"""

import hashlib
from pathlib import Path

import gguf
import numpy as np

from tests.support import files

VOCABULARY, WIDTH, HEADS, HEAD_SIZE, WINDOW = 320, 64, 2, 32, 48
END, FIRST_WORD = 2, 259
_RECIPE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]


class _Writer:
    def __init__(self, path, architecture, layers, width=WIDTH, words=None, context=4096):
        """`words` follow the bytes in the vocabulary, each with its score."""
        self.file, self.width = gguf.GGUFWriter(path, architecture), width
        self._architecture, self._seed = architecture, 0
        words = words or {f"\u2581w{number}": 0.0 for number in range(VOCABULARY - FIRST_WORD)}
        self.vocabulary = FIRST_WORD + len(words)
        self.file.add_tokenizer_model("llama")
        self.file.add_token_list(["<unk>", "<s>", "</s>", *(f"<0x{n:02X}>" for n in range(256)), *words])
        kind = gguf.TokenType
        kinds = [kind.UNKNOWN, kind.CONTROL, kind.CONTROL] + [kind.BYTE] * 256 + [kind.NORMAL] * len(words)
        self.file.add_token_types(kinds)
        self.file.add_token_scores([0.0] * FIRST_WORD + [*words.values()])
        self.file.add_layer_norm_rms_eps(1e-6)
        self.sizes(context_length=context, embedding_length=width, block_count=layers, feed_forward_length=32)
        self.sizes("attention.", head_count=HEADS, head_count_kv=HEADS)
        self.sizes("attention.", key_length=HEAD_SIZE, value_length=HEAD_SIZE)

    def sizes(self, prefix="", **values):
        for name, value in values.items():
            self.file.add_uint32(f"{self._architecture}.{prefix}{name}", value)

    def put(self, name, values):
        self.file.add_tensor(
            name if "ssm_a" in name[-5:] or "bias" in name else f"{name}.weight", np.float32(values)
        )

    def random(self, name, *shape, scale=1.0):
        """Seeded by its name, so that two files can hold the same tensor."""
        values = np.random.default_rng(list(name.encode())).standard_normal(shape)
        self.put(name, values * scale / np.sqrt(shape[-1]))

    def norms(self, block, *names, size=None, value=1.0):
        for name in names:
            self.put(block + name, np.full(size or self.width, value))

    def feed_forward(self, block, scale=1.0):
        self.random(f"{block}ffn_gate", 32, self.width)
        self.random(f"{block}ffn_up", 32, self.width)
        self.random(f"{block}ffn_down", self.width, 32, scale=scale)

    def attention(self, block, scale=3.0, gated=False, own_cache=True):
        size = HEADS * HEAD_SIZE
        self.random(f"{block}attn_q", size * (1 + gated), self.width)
        self.random(f"{block}attn_output", self.width, size, scale=scale)
        for name in "kv" * own_cache:
            self.random(f"{block}attn_{name}", size, self.width)

    def close(self):
        self.file.write_header_to_file()
        self.file.write_kv_data_to_file()
        self.file.write_tensors_to_file()
        self.file.close()


def _llama_words():
    fields = gguf.GGUFReader(files.vocabulary_path("llama-spm")).fields
    columns = (fields[f"tokenizer.ggml.{name}"].contents()[FIRST_WORD:] for name in ("tokens", "scores"))
    return dict(zip(*columns, strict=True))


def _write_attention(path, words=None):
    writer = _Writer(path, "llama", 2, words=words)
    writer.random("token_embd", writer.vocabulary, WIDTH, scale=4)
    # Given words, it keeps to them, and so never ends a reply by chance.
    is_likely = np.arange(writer.vocabulary)[:, None] >= (FIRST_WORD if words else 0)
    writer.random("output", writer.vocabulary, WIDTH, scale=3 * is_likely)
    writer.norms("", "output_norm")
    for block in ("blk.0.", "blk.1."):
        writer.norms(block, "attn_norm", "ffn_norm")
        writer.attention(block)
        writer.feed_forward(block)
    writer.close()


def _write_gemma(path, is_head=False):
    writer = _Writer(path, "gemma4-assistant" if is_head else "gemma4", 2, WIDTH // (1 + is_head))
    writer.file.add_sliding_window_pattern([True, False])
    writer.sizes("attention.", sliding_window=WINDOW, key_length_swa=HEAD_SIZE, value_length_swa=HEAD_SIZE)
    writer.sizes(embedding_length_per_layer_input=0)
    writer.random("token_embd", VOCABULARY, writer.width)
    writer.norms("", "output_norm", value=2)
    writer.put("rope_freqs", np.ones(HEAD_SIZE // 2))
    if is_head:
        writer.sizes(embedding_length_out=WIDTH, nextn_predict_layers=2)
        writer.random("nextn.pre_projection", writer.width, 2 * WIDTH)
        writer.random("nextn.post_projection", WIDTH, writer.width)
    for block in ("blk.0.", "blk.1."):
        writer.norms(block, "attn_norm", "post_attention_norm", "ffn_norm", "post_ffw_norm")
        writer.norms(block, "attn_q_norm", *["attn_k_norm"] * (not is_head), size=HEAD_SIZE, value=0.4)
        writer.norms(block, "layer_output_scale", size=1)
        writer.attention(block, own_cache=not is_head)
        writer.feed_forward(block)
    writer.close()


def _write_gemma_3(path):
    """With the real one's window and context, and its five sliding layers to each full one."""
    writer = _Writer(path, "gemma3", 6, words=_llama_words(), context=32768)
    writer.sizes("attention.", sliding_window=512)
    writer.file.add_file_type(gguf.LlamaFileType.ALL_F32)
    writer.file.add_chat_template(files.template_path("google-gemma-2-2b-it").read_text("utf-8"))
    writer.random("token_embd", writer.vocabulary, WIDTH)
    writer.random("output", writer.vocabulary, WIDTH, scale=3)
    writer.norms("", "output_norm")
    for block in (f"blk.{layer}." for layer in range(6)):
        writer.norms(block, "attn_norm", "post_attention_norm", "ffn_norm", "post_ffw_norm")
        writer.norms(block, "attn_q_norm", "attn_k_norm", size=HEAD_SIZE)
        writer.attention(block)
        writer.feed_forward(block)
    writer.close()


def _recurrent_layer(writer, block, scale):
    size = HEADS * HEAD_SIZE
    writer.random(f"{block}attn_qkv", 3 * size, WIDTH)
    writer.random(f"{block}attn_gate", size, WIDTH)
    writer.random(f"{block}ssm_conv1d", 3 * size, 4)
    writer.random(f"{block}ssm_beta", HEADS, WIDTH)
    writer.random(f"{block}ssm_alpha", HEADS, WIDTH)
    writer.random(f"{block}ssm_out", WIDTH, size, scale=scale)
    writer.norms(block, "ssm_dt.bias", size=HEADS, value=0)
    writer.norms(block, "ssm_a", size=HEADS, value=-0.01)  # forgets slowly, so a wrong state shows
    writer.norms(block, "ssm_norm", size=HEAD_SIZE)


def _rotation(angles):
    rotation = np.zeros((2 * len(angles),) * 2)
    for index, angle in enumerate(angles):
        pair = slice(2 * index, 2 * index + 2)
        rotation[pair, pair] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return rotation


def _counting(constant=False):
    """Each token's embedding is the one before it, rotated, and the output says the next token.

    If `constant`, the first two values are the same in every embedding.
    """
    angles = 2 * np.pi * np.random.default_rng(0).permutation(VOCABULARY // 2)[: WIDTH // 2] / VOCABULARY
    angles[0] *= not constant
    rotation = _rotation(angles)
    embeddings = np.array([np.linalg.matrix_power(rotation, n) @ np.ones(WIDTH) for n in range(VOCABULARY)])
    return rotation, embeddings, np.roll(embeddings, 1, axis=0) / 8


def _a_quarter_wrong(output):
    output, wrong = output.copy(), np.random.default_rng(1).permutation(VOCABULARY)[: VOCABULARY // 4]
    output[wrong] = output[np.roll(wrong, 1)]
    return output


def _counting_parts(writer, with_head, scale, constant):
    """The head goes by the hidden state, which it rotates once more. So it is right only if it is given the
    right state, and even then a quarter of its output's rows are another token's.
    """
    rotation, embeddings, output = _counting(constant)
    writer.put("token_embd", embeddings)
    writer.put("output", output)
    writer.norms("", "output_norm")
    if with_head:
        writer.put("blk.2.nextn.shared_head_head", _a_quarter_wrong(output))
        writer.put("blk.2.nextn.eh_proj", np.hstack([scale * np.eye(WIDTH)[::-1], rotation]))
        writer.norms("blk.2.nextn.", "enorm", "hnorm")


def _head_writer(path, architecture, layers):
    """It takes the input of the model's first layer, which is a token's embedding, and ignores the others."""
    writer = _Writer(path, architecture, 1)
    writer.file.add_array(f"{architecture}.target_layers", layers)
    writer.put("fc", np.eye(WIDTH, len(layers) * WIDTH))
    writer.norms("", "output_norm")
    writer.norms("blk.0.", "attn_norm", "ffn_norm")
    writer.feed_forward("blk.0.", 0.1)
    return writer


def _write_eagle(path):
    """Each position attends to itself, and rotates its state. It borrows the model's embeddings."""
    writer, (rotation, _, output) = _head_writer(path, "eagle3", [0, 1, 2]), _counting()
    writer.sizes(target_hidden_size=WIDTH)
    writer.put("output", _a_quarter_wrong(output))
    writer.norms("blk.0.", "attn_norm_2")
    for name, scale in (("q", 4), ("k", 4), ("v", 1)):
        writer.put(f"blk.0.attn_{name}", scale * np.eye(WIDTH, 2 * WIDTH, WIDTH))
    writer.put("blk.0.attn_output", rotation - np.eye(WIDTH))
    writer.close()


def _write_dflash(path):
    """Each position rotates what is two before it, and it borrows the model's output.

    So the first guess needs the model's last state, the second the block's first token, and the rest fail.
    """
    writer, (rotation, embeddings, _) = _head_writer(path, "dflash", [0, 1]), _counting(constant=True)
    writer.sizes(block_size=8)
    writer.file.add_mask_token_id(0)
    writer.file.add_causal_attention(False)
    embeddings[0] = 0.01 * np.eye(WIDTH)[0]
    writer.put("token_embd", embeddings)
    writer.norms("", "enc.output_norm")
    writer.norms("blk.0.", "attn_q_norm", "attn_k_norm", size=HEAD_SIZE, value=8)
    frequencies = 10000.0 ** -np.linspace(0, 1, HEAD_SIZE // 2, endpoint=False)
    back = (_rotation(-2 * frequencies) @ np.ones(HEAD_SIZE)).reshape(-1, 2)
    writer.put("blk.0.attn_q", np.outer(np.tile(back.T.ravel(), HEADS), np.eye(WIDTH)[0]))
    writer.put("blk.0.attn_k", np.outer(np.ones(WIDTH), np.eye(WIDTH)[0]))
    writer.put("blk.0.attn_v", np.eye(WIDTH))
    writer.put("blk.0.attn_output", rotation)
    writer.close()


def _write_hybrid(path, layers, scale, constant=False):
    """Layers 0 and 1 are the model, and 2 is its head."""
    writer = _Writer(path, "qwen35", max(layers) + 1)
    writer.file.add_rope_dimension_sections([4, 2, 2, 0])
    writer.sizes(full_attention_interval=2, nextn_predict_layers=int(2 in layers))
    writer.sizes("rope.", dimension_count=16)
    writer.sizes("ssm.", conv_kernel=4, inner_size=HEADS * HEAD_SIZE, state_size=HEAD_SIZE)
    writer.sizes("ssm.", time_step_rank=HEADS, group_count=HEADS)
    _counting_parts(writer, 2 in layers, scale, constant)
    for layer in layers:
        block = f"blk.{layer}."
        writer.norms(block, "attn_norm", "post_attention_norm")
        writer.feed_forward(block, scale)
        if layer:
            writer.attention(block, 3 * scale, gated=True)
            writer.norms(block, "attn_q_norm", "attn_k_norm", size=HEAD_SIZE)
        else:
            _recurrent_layer(writer, block, scale)
    writer.close()


_WRITERS = {
    "attention": _write_attention,
    "llama-2": lambda path: _write_attention(path, _llama_words()),  # with its vocabulary of 32,000
    "gemma-3": _write_gemma_3,  # with the same
    "window": _write_gemma,
    "window-head": lambda path: _write_gemma(path, is_head=True),
    "recurrent": lambda path: _write_hybrid(path, [0, 1, 2], 1.0),
    "counting": lambda path: _write_hybrid(path, [0, 1, 2], 0.15),
    "counting-alone": lambda path: _write_hybrid(path, [0, 1], 0.15),
    "counting-head": lambda path: _write_hybrid(path, [2], 0.15),
    "counting-eagle": _write_eagle,
    "counting-for-dflash": lambda path: _write_hybrid(path, [0, 1], 0.15, constant=True),
    "counting-dflash": _write_dflash,
}


def path(name):
    return files.cached(f"tiny-{name}-{_RECIPE}.gguf", _WRITERS[name])


def gemma():
    return path("gemma-3")
