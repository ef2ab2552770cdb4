"""Tells from a file's header which kind of head it is, and whether it suits a model."""

from collections.abc import Callable
from functools import partial

from appliance.engine.architectures import HEAD_BATCH
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.heads.dflash import DflashContext
from appliance.engine.llama.heads.eagle import EagleContext
from appliance.engine.llama.heads.headed import HeadedContext
from appliance.engine.llama.heads.mtp import MtpContext
from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError
from appliance.models.gguf_header import GgufHeader

# llama.cpp gives the inputs of these architectures' layers. Asked for another's, it aborts.
_GIVES_LAYERS = {
    "bailingmoe3", "clover_moe", "deepseek4", "deepseek41", "flint", "gemma4", "gpt-oss", "granite",
    "granite_swa", "granitehybrid", "granitemoe", "graniteswitch", "hunyuan_vl", "k2-horizon", "lfm2",
    "lfm2moe", "lfm3", "llama", "maion-coder", "mimo2", "minimax-01", "minimax-m2", "minimax-m3",
    "mistral-large4", "muse-glimmer", "muse-spark", "nanbeige", "nemotron_h", "nemotron_h_moe", "qwen3",
    "qwen35", "qwen35moe", "qwen3moe", "qwen3next", "qwen3vl", "qwen4exp", "ricursive", "sensenova_u1",
    "zaya1",
}  # fmt: skip
# These have DFlash's architecture, and choose their tokens in other ways.
_RELATIVES = {"markov_w1": "DSpark", "selector_hidden": "DFlash 2", "lilicorr": "LiLiCorr"}
_USUAL_BLOCK = 16


def context_for(
    model: GgufHeader, head: GgufHeader
) -> Callable[[Model, Model, ContextOptions], HeadedContext]:
    if head.architecture not in HEAD_BATCH:
        return MtpContext
    for prefix, name in _RELATIVES.items():
        if any(key.startswith(prefix) for key in (*head.tensor_bytes, *head.metadata)):
            raise ApplianceError(f"The draft is a {name} head. Only plain DFlash and EAGLE-3 can be used.")
    if model.architecture not in _GIVES_LAYERS:
        raise ApplianceError(f"llama.cpp cannot run EAGLE-3 or DFlash beside a {model.architecture} model.")
    get, is_eagle = head.hyperparameter, head.architecture == "eagle3"
    layers = get("target_layers", [])
    count = model.hyperparameter("block_count") - model.hyperparameter("nextn_predict_layers", 0)
    width = get("target_hidden_size" if is_eagle else "embedding_length")
    vocabularies = {len(header.metadata.get("tokenizer.ggml.tokens", ())) for header in (model, head)}
    if (
        width != model.hyperparameter("embedding_length")
        or len(vocabularies) > 1
        or not all(0 <= layer < count + is_eagle for layer in layers)
    ):
        raise ApplianceError("The prediction head was made for another model.")
    if is_eagle:
        return partial(EagleContext, layers=layers)
    block, causal = get("block_size", _USUAL_BLOCK), get("attention.causal", False)
    return partial(DflashContext, layers=layers, block=block, causal=causal)
