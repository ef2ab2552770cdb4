"""YuE2 and MiniMax Music 3, one layer deep, with random weights. They prove plumbing, not quality."""

import hashlib
import math
from pathlib import Path

import gguf
import numpy as np

from tests.support import files

WIDTH = 64
# Editing this file makes the models anew.
_RECIPE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
# The engine's pipelines have these ids built in.
_YUE2_TOKENS = {
    151643: "<|endoftext|>",
    151847: "<abc>",
    151848: "</abc>",
    151851: "<|music_start|>",
    151852: "<|music_end|>",
}
_MINIMAX_TOKENS = {
    151644: "<|im_start|>",
    151645: "<|im_end|>",
    151669: "<|audio_start|>",
    151670: "<|audio_end|>",
    151671: "<|caption_start|>",
    151672: "<|caption_end|>",
    151673: "<|lyrics_start|>",
    151674: "<|lyrics_end|>",
}


class _Writer(gguf.GGUFWriter):
    def __init__(self, path, architecture):
        super().__init__(path, architecture)
        self.random = np.random.default_rng(0)

    def numbers(self, prefix, **values):
        for name, value in values.items():
            self.add_uint32(f"{prefix}.{name}", value)

    def noise(self, name, *shape):
        values = self.random.standard_normal(shape, np.float32) / math.sqrt(math.prod(shape[1:]))
        self.add_tensor(name, values)

    def layer(self, name, *shape, bias=True):
        """A norm, if it has one dimension."""
        if len(shape) == 1:
            self.add_tensor(f"{name}.weight", np.ones(shape, np.float32))
        else:
            self.noise(f"{name}.weight", *shape)
        if bias:
            self.add_tensor(f"{name}.bias", np.zeros(shape[0], np.float32))

    def qwen3_layer(self, prefix):
        for name in ("attn_norm", "attn_q_norm", "attn_k_norm", "ffn_norm"):
            self.layer(f"{prefix}blk.0.{name}", WIDTH, bias=False)
        for name in ("attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"):
            self.layer(f"{prefix}blk.0.{name}", WIDTH, WIDTH, bias=False)
        self.layer(f"{prefix}output_norm", WIDTH, bias=False)

    def decoder(self, kind, strides, channels, width=4):
        def snake(name):
            for part in ("alpha", "beta"):
                self.add_tensor(f"a.gen.vae.{name}.{part}", np.full(width, 0.1, np.float32))

        self.add_bool("clip.has_gen_audio_encoder", True)
        self.add_string("clip.gen.audio.projector_type", kind)
        self.add_float32("clip.gen.audio.attention.layer_norm_epsilon", 1e-6)
        sizes = dict.fromkeys(["embedding_length", "feed_forward_length", "projection_dim"], WIDTH)
        self.numbers("clip.gen.audio", block_count=1, **sizes)
        self.numbers("clip.gen.audio.attention", head_count=1, head_count_kv=1)
        self.layer("a.gen.vae.conv_in", width, 64, 7)
        for block, stride in enumerate(strides):
            snake(f"blk.{block}.snake")
            self.layer(f"a.gen.vae.blk.{block}.up", width, width, 2 * stride)
            for unit in range(3):
                for number, kernel in ((1, 7), (2, 1)):
                    snake(f"blk.{block}.res.{unit}.snake{number}")
                    self.layer(f"a.gen.vae.blk.{block}.res.{unit}.conv{number}", width, width, kernel)
        snake("post_snake")
        quiet = self.random.standard_normal((channels, width, 7), np.float32) / 500
        self.add_tensor("a.gen.vae.conv_out.weight", quiet)

    def finish(self):
        self.write_header_to_file()
        self.write_kv_data_to_file()
        self.write_tensors_to_file()
        self.close()


def _backbone(path, size, context, specials, favoured):
    """Its text is read a byte at a time. It writes the `favoured` tokens as soon as it may."""
    writer = _Writer(path, "qwen3")
    sizes = {"embedding_length": WIDTH, "feed_forward_length": WIDTH}
    writer.numbers("qwen3", context_length=context, block_count=1, **sizes)
    writer.numbers("qwen3.attention", head_count=1, head_count_kv=1, key_length=WIDTH, value_length=WIDTH)
    writer.add_layer_norm_rms_eps(1e-6)
    writer.add_rope_freq_base(1e6)
    writer.add_bool("qwen3.classifier_free_guidance", True)
    named = dict(enumerate(gguf.vocab.bytes_to_unicode().values())) | {256: "ab"} | specials
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("qwen2")
    writer.add_token_list([named.get(token, f"[{token}]") for token in range(size)])
    kinds = gguf.TokenType
    writer.add_token_types([kinds.CONTROL if token in specials else kinds.NORMAL for token in range(size)])
    writer.add_token_merges(["a b"])
    writer.add_add_bos_token(False)
    embeddings, outputs = writer.random.standard_normal((2, size, WIDTH), np.float32)
    embeddings[:, 0], outputs[:, 0] = 8, 0
    outputs[favoured, 0] = 100
    writer.add_tensor("token_embd.weight", embeddings.astype(np.float16))
    writer.add_tensor("output.weight", (outputs / 4).astype(np.float16))
    writer.qwen3_layer("")
    writer.finish()


def _yue2_decoder(path):
    writer = _Writer(path, "clip")
    writer.decoder("yue2_gen", (6, 5, 4, 4, 2, 2), 2)
    writer.qwen3_layer("a.gen.nar.")
    for name, shape in {
        "inp": (WIDTH, 64),
        "out": (64, WIDTH),
        "time.0": (WIDTH, 256),
        "time.2": (WIDTH, WIDTH),
    }.items():
        writer.layer(f"a.gen.nar.{name}", *shape)
    writer.finish()


def _minimax_decoder(path, condition=16, latent=128):
    writer = _Writer(path, "clip")
    writer.decoder("minimax_music3_gen", (8, 8, 4, 2), 1)
    for stack, has_bias in (("code", False), ("flow", True)):
        for name in ("ln1", "ln2"):
            writer.layer(f"a.gen.{stack}.blk.0.{name}", WIDTH, bias=has_bias)
        for name in ("attn_q", "attn_k", "attn_v", "attn_out", "ffn_up", "ffn_gate", "ffn_down"):
            writer.layer(f"a.gen.{stack}.blk.0.{name}", WIDTH, WIDTH, bias=has_bias and "ffn" in name)
    joined = 2 * latent + condition
    for name, shape in {
        "code.post_ln": (WIDTH,),
        "code.position_embd": (16, WIDTH),
        "code.proj_in": (WIDTH, WIDTH),
        "code.embd": (7, 64, WIDTH),
        "code.head": (7, 64, WIDTH),
        "code.out_embd": (16384, WIDTH),
        "flow.pre": (joined, joined),
        "flow.proj_in": (WIDTH, joined),
        "flow.proj_out": (latent, WIDTH),
        "flow.post": (latent, latent),
    }.items():
        writer.layer(f"a.gen.{name}", *shape, bias=False)
    writer.layer("a.gen.cond.proj", condition, WIDTH, 3)
    writer.layer("a.gen.flow.time_in", WIDTH, 32)
    writer.layer("a.gen.flow.time_out", WIDTH, WIDTH)
    writer.layer("a.gen.vae.in_proj", 64, 64, 1)
    writer.noise("a.gen.cond.layer_w", 8)
    writer.noise("a.gen.flow.time_freq", 16)
    writer.finish()


def _file(name, make):
    return files.cached(f"{name}-{_RECIPE}.gguf", make)


def yue2():
    """The model and its decoder. It ends its score and its song as soon as it may: after 8 seconds."""
    model = _file("yue2", lambda path: _backbone(path, 184_704, 24_576, _YUE2_TOKENS, [151848, 151852]))
    return model, _file("yue2-decoder", _yue2_decoder)


def minimax():
    model = _file("minimax", lambda path: _backbone(path, 168_064, 10_240, _MINIMAX_TOKENS, []))
    return model, _file("minimax-decoder", _minimax_decoder)
