"""How skewed and how local a mixture's routing is.

`python -m tests.support.random_weights.routing FILE` prints it.
"""

import argparse
import logging
import os
import re
import struct
import tempfile
from collections import Counter, OrderedDict, defaultdict
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np

from appliance.engine.fit.footprint import EXPERT_TENSORS, measure
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.gpu.devices import gpus, worker_devices
from appliance.engine.llama.model import Model, Offload
from appliance.models.gguf_header import read_header
from tests.support.hosts.lent_cpu import lent_cpu

_WARMING = 64  # tokens, which no figure counts


def hit_rate(layers, size):
    """Of a cache, for each layer, of this many of the experts that were used last."""
    hits = []
    for choices in layers:
        cache = OrderedDict()
        for index, chosen in enumerate(choices):
            hits += [expert in cache for expert in chosen if index >= _WARMING]
            for expert in chosen:
                cache[expert] = cache.pop(expert, None)
            while len(cache) > size:
                cache.popitem(last=False)
    return np.mean(hits)


def skew(layers, size):
    """The share of all choices that goes to this many of each layer's most used experts."""
    counts = [Counter(np.ravel(choices)) for choices in layers]
    return np.mean([sum(count for _, count in each.most_common(size)) / each.total() for each in counts])


def _read_trace(data):
    """llama.cpp's, for LLAMA_MOE_CACHE_TRACE. The experts that each layer chose for each token."""
    offset, layers = 16, defaultdict(list)
    for _ in range(struct.unpack_from("<I", data, 12)[0]):
        offset += 12 + 4 * struct.unpack_from("<I", data, offset + 8)[0] + 40
        offset += 4 + 8 * struct.unpack_from("<I", data, offset)[0]
    while offset < len(data):
        layer, used, count = struct.unpack_from("<3i", data, offset)
        layers[layer] += np.frombuffer(data, np.int32, count, offset + 12).reshape(-1, used).tolist()
        offset += 12 + 4 * count
    return list(layers.values())


def observe(path, device, tokens, cached, cpu_share=0):
    """Writes with this share of the experts cached. Returns the choices, and the engine's hit rate."""
    header = read_header(path)
    footprint, random = measure(header, header.tensor_bytes).without_head, np.random.default_rng(0)
    size = int(cached * sum(layer.experts for layer in footprint.layers))
    options = ContextOptions(tokens + 64, 1, expert_cache_bytes=size, expert_cache_cpu_share=cpu_share)
    log, lines, listener = logging.getLogger("llama.cpp"), [], logging.Handler()
    listener.emit = lambda record: lines.append(record.getMessage())
    log.setLevel(logging.INFO)
    log.addHandler(listener)
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ):
        os.environ["LLAMA_MOE_CACHE_TRACE"] = trace = str(Path(folder, "trace"))
        with (
            closing(Model(path, Offload({device: len(footprint.layers) + 1}, EXPERT_TENSORS))) as model,
            closing(Context(model, options)) as context,
        ):
            token = model.vocabulary.tokenize(" the")[0]
            for position in range(tokens):
                (logits,) = context.decode([Chunk(0, position, [token], 1)])
                token = int(np.argmax(logits + random.gumbel(size=len(logits))))
        return _read_trace(Path(trace).read_bytes()), float(
            re.search(r"hit rate = ([\d.]+)", str(lines))[1]
        ) / 100


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--tokens", type=int, default=300)
    parser.add_argument(
        "--cached", type=float, default=0.33, help="the share of the experts in the engine's cache"
    )
    parser.add_argument("--cpu-share", type=float, default=0)
    options = parser.parse_args()
    with lent_cpu() as endpoint:
        layers, engines = observe(device=(gpus() or worker_devices(endpoint))[0], **vars(options))
    experts = read_header(options.path).hyperparameter("expert_count")
    print(f"The most used eighth of the experts get {skew(layers, experts // 8):.0%} of the choices.")
    print(f"{hit_rate(layers, len(layers[0][0])):.0%} of the choices repeat the token before.")
    for share in (0.06, 0.12, 0.24, 0.33, 0.4):
        print(
            f"The latest {share:.0%} of the experts give {hit_rate(layers, round(share * experts)):.0%} hits."
        )
    print(f"The engine's cache of {options.cached:.0%}, from empty, had {engines:.0%} hits.")


if __name__ == "__main__":
    main()
