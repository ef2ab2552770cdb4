import time
from contextlib import ExitStack, closing, contextmanager

import pytest

from appliance.models import hub as transfers
from appliance.models.catalogue import Catalogue
from appliance.models.library import Library
from appliance.store.database import Database
from appliance.system import awake
from tests.support.media_server import ended, start, step
from tests.support.peers.hub import Hub
from tests.support.server import wait_until


@pytest.fixture
def settle(monkeypatch):
    """Wait until the PC may sleep."""
    monkeypatch.setattr(awake, "LINGER_SECONDS", 0.05)

    def wait():
        awake._work.add(0)
        wait_until(lambda: not awake._work._held)

    wait()
    return wait


@pytest.fixture
def asked(monkeypatch, settle):
    """What the system is asked for, in order."""
    heard = []

    @contextmanager
    def running(on_fail):
        heard.append("awake")
        yield
        heard.append("may sleep")

    monkeypatch.setattr(awake.keep, "running", running)
    return heard


def test_it_lasts_until_the_last_work_ends_even_in_an_error(asked):
    with pytest.raises(ZeroDivisionError), awake.staying_awake():
        with awake.staying_awake():
            wait_until(lambda: asked)
        time.sleep(0.2)
        assert asked == ["awake"]
        divmod(1, 0)
    wait_until(lambda: asked == ["awake", "may sleep"])


def test_a_request_counts_but_no_monitor_or_stranger_does(qwen, asked):
    with qwen.http.stream("GET", "/admin/events"):
        assert qwen.http.get("/health").is_success
        assert qwen.post("wrong-key").status_code == 401
        assert asked == []
        qwen.will_say("Hi")
        qwen.chat()
        wait_until(lambda: asked == ["awake", "may sleep"])


def test_a_run_counts_after_its_request_has_ended(qwen, asked, monkeypatch):
    monkeypatch.setattr("appliance.api.http.gate.staying_awake", ExitStack)
    ended(qwen, start(qwen, [step("finalize_response", outcome="success")]))
    wait_until(lambda: asked == ["awake", "may sleep"])


def test_a_download_counts(home, asked, monkeypatch):
    with Hub() as hub, closing(Database(home.database)) as database:
        hub.repos["lab/tiny"] = {"tiny.gguf": b"weights"}
        monkeypatch.setenv("HF_ENDPOINT", hub.url)
        (name,) = (library := Library(home, database)).add("lab/tiny")
        assert asked == []
        library.pull(Catalogue(home).find(name), transfers.Progress())
    wait_until(lambda: asked == ["awake", "may sleep"])


@pytest.mark.windows
@pytest.mark.wine
def test_windows_is_asked_for_the_system_but_not_the_display(settle, monkeypatch):
    import ctypes

    asked, ask = [], ctypes.windll.kernel32.SetThreadExecutionState

    def noting(flags):
        asked.append(flags)
        return ask(ctypes.c_uint32(flags))

    monkeypatch.setattr(ctypes.windll.kernel32, "SetThreadExecutionState", noting)
    with awake.staying_awake():
        wait_until(lambda: asked)
    wait_until(lambda: asked == [0x80000001, 0x80000000])
