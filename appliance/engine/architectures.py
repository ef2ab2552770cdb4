"""What llama.cpp knows of each architecture, and their files do not say."""

# Every nth layer sees the whole context, and the others a window. It is the last of each n, or the first.
FULL_ATTENTION_EVERY = {
    "afmoe": 4, "cohere2": 4, "cohere2moe": 4, "exaone-moe": 4, "exaone4": 4, "gemma2": 2, "gemma3": 6,
    "gemma3n": 5, "gpt-oss": 2, "laguna": 4, "limite": 4, "llama4": 4, "mellum": 4, "muse-glimmer": 4,
    "olmo2": 4, "plamo3": 8, "smallthinker": 4,
}  # fmt: skip
FULL_ATTENTION_FIRST = {"cohere2moe", "laguna", "smallthinker"}
USUAL_WINDOW = {"gemma2": 4096, "llama4": 8192}

# Others have files with a multi-token prediction head too, but llama.cpp has no graph for it.
RUNS_HEAD = {
    "bailingmoe3", "cohere2moe", "deepseek2", "deepseek32", "deepseek4", "deepseek41", "gemma4-assistant",
    "glm-dsa", "glm4moe", "glm5-next", "hy_v3", "mellum", "mimo2", "nemotron_h_moe", "qwen35", "qwen35moe",
    "qwen3next", "qwen4exp", "step35", "xing4_0",
}  # fmt: skip
# Heads that read several of a model's layers. They have logits for every token of their own, small batches.
HEAD_BATCH = {"eagle3": 64, "dflash": 128}
HEAD_SHARES_KV = {"gemma4-assistant"}  # with the model that it drafts for

# These can keep earlier recurrent states, and so take back the latest tokens.
ROLLS_BACK = {
    "bailingmoe3", "clover_moe", "deepseek4", "deepseek41", "glm5-next", "inkling2", "inkling2_loop",
    "kimi-k3", "kimi-k31", "lfm2", "lfm2moe", "lfm3", "nemotron_h", "nemotron_h_moe", "qwen35", "qwen35moe",
    "qwen4exp",
}  # fmt: skip

# These look a few rows up in a table of n-grams for each token, which can therefore stay on disk.
TABLE_ON_DISK = {"deepseek41", "qwen4exp"}
