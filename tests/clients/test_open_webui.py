"""The real Open WebUI, set up only from what `connect` prints: a chat, a long document, and speech."""

import pytest

from appliance.programs.known import find_program
from tests.support import files
from tests.support.clients import open_webui
from tests.support.clients.printed_settings import form
from tests.support.hosts.isolated import isolated
from tests.support.models import minilm, voices
from tests.support.models.clients_model import connect, open_server

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]

CHUNKS = 150
FILLER = "The committee met again, and read the minutes of its last meeting aloud. " * 12
FACT = "The spare key to the boat shed hangs behind the barometer."


def prepare():
    open_webui.install()
    minilm.embedder(), files.kokoro(), files.whisper()


def set_up_chat(http, fields):
    connection = {
        "ENABLE_OPENAI_API": True,
        "OPENAI_API_BASE_URLS": [fields["URL"]],
        "OPENAI_API_KEYS": [fields["API Key"]],
        "OPENAI_API_CONFIGS": {"0": {"model_ids": [fields["Model IDs"]]}},
    }
    http.post("/openai/config/update", json=connection)


def set_up_documents(http, fields):
    embedding = {
        "RAG_EMBEDDING_ENGINE": fields["Embedding Model Engine"].lower(),
        "RAG_EMBEDDING_MODEL": fields["Embedding Model"],
        "RAG_EMBEDDING_BATCH_SIZE": int(fields["Embedding Batch Size"]),
        "openai_config": {"url": fields["URL"], "key": fields["API Key"]},
    }
    http.post("/api/v1/retrieval/embedding/update", json=embedding)


def set_up_audio(http, hearing, speaking):
    config = http.get("/api/v1/audio/config").json()
    for side, fields, engine in (("stt", hearing, "Speech-to-Text"), ("tts", speaking, "Text-to-Speech")):
        config[side] |= {
            "ENGINE": fields[f"{engine} Engine"].lower(),
            "OPENAI_API_BASE_URL": fields["URL"],
            "OPENAI_API_KEY": fields["API Key"],
            "MODEL": fields[f"{side.upper()} Model"],
        }
    config["tts"]["VOICE"] = speaking["TTS Voice"]
    http.post("/api/v1/audio/config/update", json=config)


def upload(http, name):
    paragraphs = [f"{name} {number}. {FILLER}" for number in range(CHUNKS)]
    paragraphs[97] = FACT * 4
    file = {"file": (f"{name}.txt", "\n\n".join(paragraphs).encode(), "text/plain")}
    number = http.post("/api/v1/files/?process_in_background=false", files=file).json()["id"]
    assert http.get(f"/api/v1/files/{number}/process/status").json()["status"] == "completed"
    return number


@isolated(prepare, offline_only=False)
def test_open_webui(tmp_path):
    models = {
        "minilm": {"path": str(minilm.embedder())},
        "kokoro": voices.kokoro(),
        "whisper": {"backend": "whisper", "path": str(files.whisper())},
    }
    with (
        open_server(tmp_path / "server", find_program("open-webui").min_context, **models) as server,
        open_webui.open_webui(tmp_path / "open-webui") as http,
    ):
        settings = connect(server, "open-webui")
        set_up_chat(http, form(settings, "> Connections"))
        assert "scripted" in [model["id"] for model in http.get("/api/models").json()["data"]]

        def chat(question, **more):
            body = {"model": "scripted", "messages": [{"role": "user", "content": question}]} | more
            return http.post("/api/chat/completions", json=body)

        server.will_say("Hello.")
        reply = chat("Hi").json()
        assert reply["choices"][0]["message"]["content"] == "Hello."
        assert reply["usage"]["prompt_tokens"] < 30

        documents = form(settings, "> Documents")
        # The second is its default: a request for each chunk, all at once.
        for name, size in (("Batched", documents["Embedding Batch Size"]), ("Single", 1)):
            set_up_documents(http, documents | {"Embedding Batch Size": size})
            attached = [{"type": "file", "id": upload(http, name)}]
            server.will_say(lambda prompt: "Barometer" if FACT in prompt else '{"queries": ["spare key"]}')
            assert "Bar" in chat("Where is the spare key?", files=attached, stream=True).text
            assert FACT in server.prompts[-1]

        set_up_audio(http, form(settings, "Speech-to-Text"), form(settings, "Text-to-Speech"))
        sound = http.post("/api/v1/audio/speech", json={"input": "The door is open."}).content
        heard = http.post("/api/v1/audio/transcriptions", files={"file": ("a.mp3", sound, "audio/mpeg")})
        assert voices.words(heard.json()["text"]) == "the door is open"

        assert "bf_emma" not in http.get("/api/v1/audio/voices").text  # it asks without its key
        connect(server, "open-webui", "--address", "127.0.0.1")
        assert "bf_emma" in http.get("/api/v1/audio/voices").text
        assert "kokoro" in http.get("/api/v1/audio/models").text
