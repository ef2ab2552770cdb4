"""Gives a random mixture whose words follow in a fixed order the skew and locality of a trained one.

docs/engine.md has the published figures that these match, and routing.py measures them.
"""

import itertools
import re

import numpy as np

WIDTH = 256  # the first values of the hidden state, which are all that the routers read: one block of Q6_K
# For each correlation from one token to the next, its share of their variance. The rest is new each time.
_LASTING = {1.0: 0.1, 0.96: 0.5, 0.5: 0.1}
_WRITES_STATE = re.compile(r"blk\.\d+\.(attn_output|ssm_out|ffn_down\w*)\.weight")


def topics(random, vocabulary, words):
    """For each token, the values that it is routed by. They drift along `words`, the order of a reply."""
    values = np.sqrt(1 - sum(_LASTING.values())) * random.standard_normal((vocabulary, WIDTH), np.float32)
    for lasts, share in _LASTING.items():
        drift = random.standard_normal((vocabulary, WIDTH), np.float32)
        if lasts == 1:
            drift[:] = drift[0]
        else:
            for before, word in itertools.pairwise(words):
                drift[word] = lasts * drift[before] + np.sqrt(1 - lasts**2) * drift[word]
        values += np.sqrt(share) * drift
    return values


def as_q6_k(values, gain):
    """A block for each row, with a root mean square of `gain`."""
    steps = (np.clip(np.rint(10 * values), -32, 31) + 32).astype(np.uint8).reshape(-1, 2, 4, 32)
    low = steps[:, :, :2] & 15 | steps[:, :, 2:] << 4
    high = np.bitwise_or.reduce(steps >> 4 << np.array([[0], [2], [4], [6]], np.uint8), axis=2)
    scales = np.frombuffer(bytes([64] * 16) + np.float16(gain / 640).tobytes(), np.uint8)
    return np.hstack([low.reshape(-1, 128), high.reshape(-1, 64), np.tile(scales, (len(values), 1))])


def steer(name, shape, data):
    """Makes a router read only those values, and any other tensor leave them as the embedding gave them."""
    if name.endswith("ffn_gate_inp.weight"):
        data[:, WIDTH:] = 0
        data /= np.linalg.norm(data, axis=1, keepdims=True)
    elif _WRITES_STATE.fullmatch(name):
        data.reshape(*shape[:-1], -1)[..., :WIDTH, :] = 0
