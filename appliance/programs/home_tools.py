"""Programs that are set up in a browser, or in their container's settings."""

import json
from functools import partial
from urllib.parse import urlsplit

from appliance.programs.recipe import Block, Endpoint, Program, Recipe

_NO_EMBEDDINGS = (
    "To search documents here too, run `appliance models pull nomic-embed-text`, then this again."
)


def _voice_blocks(endpoint: Endpoint) -> list[Block]:
    if not endpoint.wyoming_port:
        return []
    place: dict[str, object] = {"Host": urlsplit(endpoint.url).hostname, "Port": endpoint.wyoming_port}
    assistant: dict[str, object] = {"Speech-to-text": "Appliance"} if endpoint.transcription_model else {}
    if endpoint.voice:
        assistant |= {"Text-to-speech": "Appliance", "Voice": endpoint.voice}
    return [
        Block("Add Appliance from Discovered, or else Add integration > Wyoming Protocol", place),
        Block("Settings > Voice assistants > Add assistant", assistant),
    ]


def _voice_notes(endpoint: Endpoint) -> list[str]:
    models = {"whisper-small": endpoint.transcription_model, "kokoro": endpoint.voice}
    steps = [f"`appliance models pull {name}`" for name, installed in models.items() if not installed]
    notes = [f"For speech, run {' and '.join(steps)}, then this again with --address."] if steps else []
    if endpoint.wyoming_port:
        notes.append("Wyoming is on, and stays so while settings.toml has wyoming_port.")
    return notes or ["For speech, run this again with --address and its machine's address."]


def _home_assistant(endpoint: Endpoint) -> Recipe:
    """By Ollama, since only that integration has AI tasks, and drops old turns when the context is full."""
    model = endpoint.model if ":" in endpoint.model else f"{endpoint.model}:latest"
    options: dict[str, object] = {"Model": model, "Context window size": endpoint.context}
    return Recipe(
        blocks=[
            Block(
                "Settings > Devices & services > Add integration > Ollama",
                {"URL": endpoint.url, "API key": endpoint.key},
            ),
            Block("On its page, Add conversation agent", options | {"AI tools": "Assist"}),
            Block("For automations, Add AI task", options),
            *_voice_blocks(endpoint),
        ],
        notes=[
            "Then choose that agent in Settings > Voice assistants.",
            "If the form has no field for the key, run this again with --address and its machine's address.",
            *_voice_notes(endpoint),
        ],
    )


def _open_webui(endpoint: Endpoint) -> Recipe:
    access: dict[str, object] = {"URL": endpoint.v1, "API Key": endpoint.key}
    fields = access | {"Model IDs": endpoint.model}
    blocks = [Block("Admin Panel > Settings > Connections > OpenAI API > Add", fields)]
    if model := endpoint.embedding_model:
        fields = {"Embedding Model Engine": "OpenAI", **access, "Embedding Model": model}
        blocks.append(Block("Admin Panel > Settings > Documents", fields | {"Embedding Batch Size": 32}))
    if model := endpoint.transcription_model:
        fields = {"Speech-to-Text Engine": "OpenAI", **access, "STT Model": model}
        blocks.append(Block("Admin Panel > Settings > Audio, under Speech-to-Text", fields))
    if model := endpoint.speech_model:
        fields = {
            "Text-to-Speech Engine": "OpenAI",
            **access,
            "TTS Voice": endpoint.voice,
            "TTS Model": model,
        }
        blocks.append(Block("Admin Panel > Settings > Audio, under Text-to-Speech", fields))
    notes = [] if endpoint.embedding_model else [_NO_EMBEDDINGS]
    if endpoint.speech_model and not endpoint.address:
        notes.append(
            "It asks for the list of voices without its key, and so shows OpenAI's."
            " To see this server's, run this again with --address and its machine's address."
        )
    return Recipe(blocks=blocks, notes=notes)


def _frigate(endpoint: Endpoint) -> Recipe:
    # A JSON string is a YAML one, whatever is in it.
    config = f"""
genai:
  appliance:
    provider: openai
    base_url: {json.dumps(endpoint.v1)}
    api_key: {json.dumps(endpoint.key)}
    model: {json.dumps(endpoint.model)}
    roles: [descriptions, chat]
    provider_options:
      context_size: {endpoint.context}
"""
    notes = ["Where `genai` takes only one provider, as in Frigate 0.17, leave out `appliance:` and `roles`."]
    return Recipe(blocks=[Block("In Frigate's config.yml", config)], notes=notes)


def _paperless(endpoint: Endpoint) -> Recipe:
    """Its Ollama back end sends no key, but needs no tool calls of the model."""
    backend, url = ("ollama", endpoint.url) if endpoint.address else ("openai-like", endpoint.v1)
    settings: dict[str, object] = {
        "BACKEND": backend,
        "ENDPOINT": url,
        **({} if endpoint.address else {"API_KEY": endpoint.key}),
        "MODEL": endpoint.model,
        "CONTEXT_SIZE": endpoint.context,
        "REQUEST_TIMEOUT": 900,  # its own 120 s do not read a long document on a CPU
    }
    if endpoint.embedding_model and endpoint.embedding_context:
        settings |= {
            "EMBEDDING_BACKEND": backend,
            "EMBEDDING_MODEL": endpoint.embedding_model,
            "EMBEDDING_CHUNK_SIZE": min(1024, endpoint.embedding_context // 2),  # it counts other tokens
        }
    lines = [
        "PAPERLESS_AI_ENABLED=true",
        *(f"PAPERLESS_AI_LLM_{name}={value}" for name, value in settings.items()),
    ]
    return Recipe(
        blocks=[Block("In docker-compose.env or paperless.conf", "\n".join(lines))],
        notes=[] if endpoint.embedding_model else [_NO_EMBEDDINGS],
    )


def _n8n(endpoint: Endpoint) -> Recipe:
    blocks = [
        Block("Create credential > OpenAI", {"API Key": endpoint.key, "Base URL": endpoint.v1}),
        Block("In an OpenAI Chat Model node", {"Model": endpoint.model}),
    ]
    if endpoint.embedding_model:
        blocks.append(Block("In an Embeddings OpenAI node", {"Model": endpoint.embedding_model}))
    return Recipe(blocks=blocks)


def _sillytavern(endpoint: Endpoint) -> Recipe:
    connection: dict[str, object] = {
        "API": "Chat Completion",
        "Chat Completion Source": "Custom (OpenAI-compatible)",
        "Custom Endpoint (Base URL)": endpoint.v1,
        "Custom API Key": endpoint.key,
        "Enter a Model ID": endpoint.model,
    }
    size = {"Unlocked Context Size": "on", "Context Size (tokens)": endpoint.context}
    return Recipe(blocks=[Block("API Connections", connection), Block("AI Response Configuration", size)])


def _other(endpoint: Endpoint) -> Recipe:
    fields = {
        "OpenAI URL": endpoint.v1,
        "Anthropic or Ollama URL": endpoint.url,
        "API key": endpoint.key,
        "Model": endpoint.model,
        "Context": endpoint.context,
    }
    variables = {"OPENAI_BASE_URL": endpoint.v1, "OPENAI_API_KEY": endpoint.key}
    python = f"""
from openai import OpenAI
client = OpenAI(base_url={endpoint.v1!r}, api_key={endpoint.key!r})
messages = [{{"role": "user", "content": "Hello!"}}]
reply = client.chat.completions.create(model={endpoint.model!r}, messages=messages)
print(reply.choices[0].message.content)
"""
    return Recipe(blocks=[Block("In its settings", fields), Block("In Python", python)], variables=variables)


_elsewhere = partial(Program, usually_elsewhere=True)
HOME_TOOLS = [
    _elsewhere("home-assistant", "Home Assistant", _home_assistant, 16_384, 120, speaks_wyoming=True),
    # No limit where one refused request fails a whole document or workflow.
    _elsewhere("open-webui", "Open WebUI", _open_webui, 8192, calls_tools=False),
    _elsewhere("frigate", "Frigate", _frigate, 8192, 300, calls_tools=False, sends_pictures=True),
    _elsewhere("paperless-ngx", "Paperless-ngx", _paperless, 8192),
    _elsewhere("n8n", "n8n", _n8n, 8192),
    Program("sillytavern", "SillyTavern", _sillytavern, 8192, 120, calls_tools=False),
    Program("other", "Another program", _other, 0, None, calls_tools=False),
]
