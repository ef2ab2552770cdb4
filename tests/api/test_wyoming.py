"""Wyoming, through its own package's events. Outside a network of their own, tests turn mDNS off."""

import contextlib
import socket
import sys

import psutil
import pytest
from wyoming.asr import Transcribe
from wyoming.audio import AudioChunk, AudioStop
from wyoming.info import Describe, Info
from wyoming.ping import Ping
from wyoming.tts import Synthesize, SynthesizeChunk, SynthesizeStart, SynthesizeStop, SynthesizeVoice

from appliance.store.settings import load_settings
from appliance.wyoming import frames, peer
from appliance.wyoming.server import MAX_CONNECTIONS
from tests.support import files
from tests.support.clients.printed_settings import form
from tests.support.clients.wyoming_client import WyomingClient, pcm_of, sound_events
from tests.support.hosts.announced import find_wyoming
from tests.support.hosts.isolated import isolated
from tests.support.inputs import samples
from tests.support.models import voices
from tests.support.models.voices import heard, words
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.support.server import Server, make_home, wait_until

HERE = "127.0.0.1"


@pytest.fixture
def key(talking):
    keys = talking.services.keys
    key = keys.by_secret(keys.add("house", address=HERE))
    yield key
    keys.revoke(key.id)


@pytest.fixture
def port(talking):
    return talking.services.settings.wyoming_port


@pytest.fixture
def client(port, key):
    with WyomingClient(port) as connected:
        yield connected


def sound_of(events):
    return b"".join(event.payload or b"" for event in events)


def test_its_models_load_before_they_are_asked_for(talking):
    processes = talking.services.speaker.process, talking.services.reader.transcriber.process
    assert wait_until(lambda: all(process.is_warm for process in processes))


def test_it_describes_itself_and_answers_pings(client):
    client.send(Describe(), Ping("a"))
    info = Info.from_event(client.read())
    assert {"en", "nb"} < set(info.asr[0].models[0].languages)
    assert [(voice.name, voice.languages) for voice in info.tts[0].voices] == [("piper", ["en-US"])]
    assert info.tts[0].supports_synthesize_streaming
    assert client.read().data == {"text": "a"}


def test_it_hears_and_speaks_on_one_connection(talking, client):
    client.send(Transcribe(language="en-GB"), *sound_events(pcm_of(samples.speech(), 22050), 22050))
    assert words(client.read().data["text"]) == words(files.SENTENCE)
    client.send(*sound_events(b""))
    assert client.read().data["text"] == ""
    client.send(Synthesize("Thank you very much.", SynthesizeVoice(language="en")))
    events = client.until("audio-stop")
    assert (events[0].type, events[0].data["rate"]) == ("audio-start", 24000)
    assert heard(talking, sound_of(events)) == "thank you very much"
    assert wait_until(lambda: talking.services.activity.by_key["house"] >= 3)


def test_a_sentence_is_spoken_while_the_rest_is_being_written(talking, client):
    client.send(SynthesizeStart(), SynthesizeChunk("Good mor"), SynthesizeChunk("ning. Thank"))
    first = client.until("audio-chunk")
    whole = Synthesize("Good morning. Thank you very much.")
    client.send(SynthesizeChunk(" you very much."), whole, SynthesizeStop())
    events = first + client.until("synthesize-stopped")
    assert events[-2].type == "audio-stop"
    assert heard(talking, sound_of(events)) == words(whole.text)


@pytest.mark.parametrize("streams", [False, True])
def test_a_sentence_in_another_script_does_not_silence_the_rest(talking, client, said, streams):
    text = "Good morning. Привет, как дела? Thank you."
    client.send(
        *[SynthesizeStart(), SynthesizeChunk(text), SynthesizeStop()] if streams else [Synthesize(text)]
    )
    assert sound_of(client.until("audio-stop"))
    assert said == ["Good morning.", "Thank you."]
    assert "passed over a sentence" in talking.services.activity.errors[-1][1]


def test_it_stops_when_the_client_leaves(talking, port, key, said):
    with WyomingClient(port) as client:
        client.send(Synthesize("Good morning. " * 1000))
        client.until("audio-chunk")
    wait_until(lambda: not talking.services.activity.requests)
    assert len(said) < 100


def test_an_address_needs_a_key(port):
    with WyomingClient(port) as client:
        client.send(Describe())
        assert f"connect home-assistant --address {HERE}" in client.error()


def test_the_keys_limits_hold(talking, port, key):
    keys = talking.services.keys
    keys.set_limit(key.id, 1)
    with WyomingClient(port) as client:
        client.send(Describe(), Describe(), *sound_events(b""), *sound_events(b""))
        client.until("transcript")
        assert "may make 1 requests" in client.error()
    with WyomingClient(port) as client:
        client.send(Ping())
        client.until("pong")
        keys.revoke(key.id)
        client.send(Synthesize("Hello."))
        assert "No key is bound" in client.error()
    keys.add("deaf", address=HERE, models=["piper"])
    try:
        with WyomingClient(port) as client:
            client.send(Describe(), Transcribe())
            assert Info.from_event(client.read()).asr == []
            assert "may not use whisper" in client.error()
    finally:
        keys.revoke("deaf")


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([Synthesize("")], "no words"),
        ([SynthesizeStart(), SynthesizeStop()], "no words"),
        ([Synthesize("a" * 20_001)], "20,000"),
        ([SynthesizeStart(), *[SynthesizeChunk(" " * 10_001)] * 2], "20,000"),
        ([SynthesizeStart(), SynthesizeChunk("今日は。"), SynthesizeStop()], "cannot read the script"),
        ([Synthesize("Hi", SynthesizeVoice("nobody"))], "no voice 'nobody'"),
        ([Synthesize("Hi", text_format="ssml")], "text_format"),
        ([Synthesize(5)], "Expected `str`"),
        ([Transcribe(name="nothing")], "no model 'nothing'"),
        ([AudioChunk(0, 2, 1, b"ab")], "rate"),
        ([AudioChunk(8000, 2, 1, b"ab"), AudioChunk(9000, 2, 1, b"ab")], "of the first"),
        ([*[AudioChunk(8000, 2, 1, bytes(1_000_000))] * 2, AudioStop()], "120 seconds"),
    ],
)
def test_a_bad_request_gets_an_error(client, messages, cause):
    client.send(*messages)
    assert cause in client.error()


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (b"POST / HTTP/1.1\r\n", "not a Wyoming frame"),
        (b"[]\n", "not a Wyoming frame"),
        (b'{"type": []}\n', "not a Wyoming frame"),
        (b'{"type": "a", "data_length": "1"}\n', "not a Wyoming frame"),
        (b"[" * 100_000 + b"\n", "not a Wyoming frame"),
        (b'{"type": "ping", "data": [1]}\n', "Invalid ping"),
        (b'{"type": "ping", "data": {"text": "\\ud800"}}\n', "Invalid ping"),
        (b" " * 1_100_000, "header is over"),
        (b'{"type": "a", "data_length": 1048577}\n', "1,048,576 bytes"),
        (b'{"type": "a", "payload_length": 99999999999}\n', "1,048,576 bytes"),
    ],
    ids=range(10),
)
def test_a_bad_frame_gets_an_error(client, frame, cause):
    client.socket.sendall(frame)
    assert cause in client.error()


@pytest.mark.parametrize(
    ("module", "limit", "frame", "cause"),
    [
        (frames, "IDLE_SECONDS", b"{", "No frame came"),
        (frames, "FRAME_SECONDS", b'{"type": "a", "payload_length": 9}\n', "not whole"),
        (peer, "UPLOAD_SECONDS", b'{"type": "transcribe"}\n', "did not end"),
    ],
)
def test_a_client_that_stalls_is_dropped(port, key, monkeypatch, module, limit, frame, cause):
    monkeypatch.setattr(module, limit, 0.05)
    with WyomingClient(port) as client:
        client.socket.sendall(frame)
        assert cause in client.error()


def test_connections_are_limited(port, key):
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(WyomingClient(port)) for _ in range(MAX_CONNECTIONS + 1)]
        assert "connections" in clients[-1].error()


def set_up(server, **request):
    return server.http.post("/admin/programs/home-assistant", json=request).json()


def test_connect_says_what_a_voice_needs(qwen, talking):
    assert "models pull kokoro" in " ".join(set_up(qwen)["notes"])
    assert "For speech, run this again with --address" in " ".join(set_up(talking)["notes"])
    assert load_settings(qwen.home).wyoming_port is None


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="needs a network namespace")
@isolated(lambda: (files.piper(), files.whisper()), offline_only=False)
def test_connect_turns_it_on_for_good_and_mdns_announces_it(tmp_path):
    home = voices.make_home(make_home(tmp_path / "home"), "# Mine.\r\nmax_queue = 9")
    with socket.create_server((HERE, 10300)), Server(home) as server:
        with pytest.raises(ConnectionRefusedError):
            WyomingClient(10301)
        printed = server.command("connect", "home-assistant", "--address", HERE)
        assert form(printed, "Wyoming") == {"Host": HERE, "Port": "10301"}
        assert (home / "settings.toml").read_text().startswith("# Mine.\nmax_queue = 9\n")
        assert find_wyoming() == ([HERE], 10301)

        worker = psutil.Process(
            next(c.pid for c in psutil.net_connections() if c.laddr.port == 10301 and c.pid)
        )
        worker.kill()

        def answers():
            with contextlib.suppress(OSError), WyomingClient(10301) as client:
                client.send(Describe())
                return client.read()

        worker.wait(30)
        assert wait_until(answers, 120).type == "info"


@pytest.mark.thorough
def test_a_port_that_is_taken_spoils_nothing_else(tmp_path):
    with socket.create_server((HERE, 0)) as other:
        home = voices.make_home(tmp_path, f"mdns = false\nwyoming_port = {other.getsockname()[1]}")
        with ScriptedServer(home, random_models.hybrid()) as server:
            assert "Wyoming is off" in wait_until(lambda: server.services.activity.errors)[0][1]
            setup = set_up(server, address=HERE)
            assert "it is in use" in " ".join(setup["warnings"])
            assert "Wyoming" not in setup["settings"]
