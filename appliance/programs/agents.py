"""Coding agents. Each is told the model and its context, and to report nothing to its makers."""

from appliance.programs.recipe import FORMER, Agent, Block, Endpoint, Program, Recipe

_KEY = "APPLIANCE_KEY"
# A long prompt takes minutes to read on a CPU, and an agent that gives up starts it again.
_PATIENCE_MS = 3_600_000
_NPM_OFFLINE = "offline=true\n"


def _inputs(endpoint: Endpoint) -> list[str]:
    return ["text", "image"] if endpoint.sees else ["text"]


def _codex(endpoint: Endpoint) -> Recipe:
    provider = {
        "name": "Appliance",
        "base_url": endpoint.v1,
        "env_key": _KEY,
        "wire_api": "responses",
        "stream_idle_timeout_ms": _PATIENCE_MS,
    }
    config = {
        "model": endpoint.model,
        "model_provider": "appliance",
        "model_context_window": endpoint.context,
        "web_search": "disabled",
        "check_for_update_on_startup": False,
        "analytics": {"enabled": False},
        "feedback": {"enabled": False},
        # Its background server would outlive the terminal, and keep an old key and address.
        "features": {"apps": False, "plugins": False, "daemon_auto_start": False},
        "model_providers": {"appliance": provider},
    }
    notes = ["In a terminal it fetches its announcements from GitHub, which no setting stops."]
    return Recipe(files={"config.toml": config}, variables={_KEY: endpoint.key}, notes=notes)


def _claude_code(endpoint: Endpoint) -> Recipe:
    tiers = [f"ANTHROPIC_DEFAULT_{tier}_MODEL" for tier in ("FABLE", "OPUS", "SONNET", "HAIKU")]
    clouds = [
        f"CLAUDE_CODE_USE_{name}" for name in ("BEDROCK", "VERTEX", "FOUNDRY", "MANTLE", "ANTHROPIC_AWS")
    ]
    variables = {
        "ANTHROPIC_BASE_URL": endpoint.url,
        "ANTHROPIC_AUTH_TOKEN": endpoint.key,
        **dict.fromkeys(["ANTHROPIC_MODEL", *tiers, "CLAUDE_CODE_SUBAGENT_MODEL"], endpoint.model),
        "CLAUDE_CODE_MAX_CONTEXT_TOKENS": str(endpoint.context),
        "CLAUDE_CODE_MAX_OUTPUT_TOKENS": str(endpoint.longest_reply),
        **dict.fromkeys(["API_TIMEOUT_MS", "CLAUDE_STREAM_IDLE_TIMEOUT_MS"], str(_PATIENCE_MS)),
        "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        "CLAUDE_CODE_DISABLE_OFFICIAL_MARKETPLACE_AUTOINSTALL": "1",
        **dict.fromkeys(["ANTHROPIC_API_KEY", *clouds], ""),
    }
    # It would ask Anthropic about each site before it fetches a page.
    files = {"settings.json": {"skipWebFetchPreflight": True}}
    notes = [
        "The safety check of its auto mode runs at Anthropic, so it does not work here.",
        "Its web search needs [web] in tools.toml, and `appliance keys grant claude-code web`.",
    ]
    return Recipe(files=files, variables=variables, notes=notes)


def _opencode(endpoint: Endpoint) -> Recipe:
    model = {
        "limit": {"context": endpoint.context, "output": endpoint.longest_reply},
        "modalities": {"input": _inputs(endpoint), "output": ["text"]},
        "reasoning": endpoint.thinks,
        "options": {"reasoningEffort": "medium"} if endpoint.thinks else {},
    }
    provider = {
        "name": "Appliance",
        "npm": "@ai-sdk/openai-compatible",
        "options": {"baseURL": endpoint.v1, "apiKey": f"{{env:{_KEY}}}"},
        "models": {endpoint.model: model},
    }
    config = {
        "provider": {"appliance": provider},
        **dict.fromkeys(["model", "small_model"], f"appliance/{endpoint.model}"),
        "autoupdate": False,
        "share": "disabled",
    }
    switches = dict.fromkeys(["OPENCODE_DISABLE_MODELS_FETCH", "OPENCODE_DISABLE_LSP_DOWNLOAD"], "1")
    return Recipe(
        blocks=[Block("Merge into ~/.config/opencode/.npmrc", _NPM_OFFLINE)],
        files={"opencode/opencode.json": config},
        variables={_KEY: endpoint.key} | switches,
        notes=["The .npmrc stops it fetching a kit for plugins. Leave it out if yours need packages."],
    )


# Only XDG_CONFIG_HOME moves its folder. The commands that it runs, such as git, must still find theirs.
_OPENCODE_PLUGIN = f"""\
const former = process.env.{FORMER}XDG_CONFIG_HOME ?? ""
export const Appliance = async () => ({{
  "shell.env": async (_, shell) => {{ shell.env.XDG_CONFIG_HOME = former }},
}})
"""
_OPENCODE_FILES = {
    "opencode/.npmrc": _NPM_OFFLINE,
    "opencode/plugins/appliance.js": _OPENCODE_PLUGIN,
}


def _pi(endpoint: Endpoint) -> Recipe:
    model = {
        "id": endpoint.model,
        "input": _inputs(endpoint),
        "reasoning": endpoint.thinks,
        "contextWindow": endpoint.context,
        "maxTokens": endpoint.longest_reply,
    }
    provider = {"baseUrl": endpoint.v1, "api": "openai-completions", "apiKey": _KEY, "models": [model]}
    settings = {
        "defaultProvider": "appliance",
        "defaultModel": endpoint.model,
        "compaction": dict.fromkeys(["reserveTokens", "keepRecentTokens"], endpoint.longest_reply),
    }
    return Recipe(
        files={"models.json": {"providers": {"appliance": provider}}, "settings.json": settings},
        variables={_KEY: endpoint.key, "PI_OFFLINE": "1"},
    )


# It compacts this far short of the window, whatever its size. At 65,536 that is every third file.
_QWEN_RESERVE = 33_000


def _qwen_code(endpoint: Endpoint) -> Recipe:
    full = endpoint.context - endpoint.longest_reply
    generation = {
        "contextWindowSize": full + _QWEN_RESERVE,
        "modalities": {"image": endpoint.sees},
        **dict.fromkeys(["timeout", "streamIdleTimeoutMs"], _PATIENCE_MS),
    }
    settings = {
        "security": {"auth": {"selectedType": "openai"}},
        "model": {"name": endpoint.model, "generationConfig": generation},
        "general": {"enableAutoUpdate": False},
        "privacy": {"usageStatisticsEnabled": False},
    }
    variables = {
        "OPENAI_BASE_URL": endpoint.v1,
        "OPENAI_API_KEY": endpoint.key,
        "OPENAI_MODEL": endpoint.model,
        "QWEN_CODE_MAX_OUTPUT_TOKENS": str(endpoint.longest_reply),
        "QWEN_STREAM_MAX_LIFETIME_MS": str(_PATIENCE_MS),
    }
    note = (
        f"The context is {endpoint.context:,} tokens. It keeps {_QWEN_RESERVE:,} of its window free,"
        f" so contextWindowSize is set to make it compact at {full:,}."
    )
    return Recipe(files={"settings.json": settings}, variables=variables, notes=[note])


_AIDER_METADATA = ".aider.model.metadata.json"


def _aider(endpoint: Endpoint) -> Recipe:
    model = f"openai/{endpoint.model}"
    metadata = {
        "litellm_provider": "openai",
        "mode": "chat",
        "max_input_tokens": endpoint.context - endpoint.longest_reply,
        "max_output_tokens": endpoint.longest_reply,
        "supports_vision": endpoint.sees,
    }
    variables = {
        "AIDER_OPENAI_API_BASE": endpoint.v1,
        "AIDER_OPENAI_API_KEY": endpoint.key,
        "AIDER_TIMEOUT": str(_PATIENCE_MS // 1000),
        **dict.fromkeys(["AIDER_ANALYTICS", "AIDER_CHECK_UPDATE", "AIDER_SHOW_RELEASE_NOTES"], "false"),
        "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    }
    # Its own settings may name a hosted model for commit messages or for edits.
    arguments = [word for role in ("--model", "--weak-model", "--editor-model") for word in (role, model)]
    return Recipe(files={_AIDER_METADATA: {model: metadata}}, variables=variables, arguments=arguments)


def _from_npm(command: str, package: str, folder: str, variable: str, **files: str) -> Agent:
    return Agent(command, f"npm install -g {package}", folder, {variable: ""}, files)


_CODEX = _from_npm("codex", "@openai/codex", "~/.codex", "CODEX_HOME")
_CLAUDE_CODE = _from_npm("claude", "@anthropic-ai/claude-code", "~/.claude", "CLAUDE_CONFIG_DIR")
_OPENCODE = _from_npm("opencode", "opencode-ai", "~/.config", "XDG_CONFIG_HOME", **_OPENCODE_FILES)
_PI = _from_npm("pi", "@mariozechner/pi-coding-agent", "~/.pi/agent", "PI_CODING_AGENT_DIR")
_QWEN_CODE = _from_npm("qwen", "@qwen-code/qwen-code", "~/.qwen", "QWEN_HOME")
_AIDER = Agent("aider", "pipx install aider-chat", "~", {"AIDER_MODEL_METADATA_FILE": _AIDER_METADATA})

AGENTS = [
    Program("codex", "Codex", _codex, 32_768, agent=_CODEX),
    Program("claude-code", "Claude Code", _claude_code, 65_536, agent=_CLAUDE_CODE),
    Program("opencode", "opencode", _opencode, 32_768, agent=_OPENCODE),
    Program("pi", "pi", _pi, 16_384, agent=_PI),
    Program("qwen-code", "Qwen Code", _qwen_code, 65_536, agent=_QWEN_CODE),
    Program("aider", "aider", _aider, 16_384, calls_tools=False, agent=_AIDER),
]
