"""Rate limits, proxies, and the ways that a file on the hub is named."""

import email.utils
import threading
import time

import huggingface_hub
import pytest

from appliance.errors import ApplianceError, InvalidRequest, Unavailable
from appliance.models import hub as transfers
from appliance.models import hub_search
from appliance.models.catalogue import Catalogue
from appliance.system.network.retry_after import seconds_asked
from tests.models.test_library import DATA, hub, library, pull  # noqa: F401
from tests.support.peers.socks import SocksProxy

# ruff: noqa: F811


class Patient(threading.Event):
    """Notes each wait, and does not make it."""

    def __init__(self):
        super().__init__()
        self.waits = []

    def wait(self, seconds):
        self.waits += [seconds] * bool(seconds)


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"retry-after": "120"}, 120),
        ({"retry-after": email.utils.formatdate(1e9 + 90, usegmt=True)}, 90),
        ({"retry-after": email.utils.formatdate(1e9 - 90, usegmt=True)}, 0),
        ({"ratelimit": '"resolvers";r=0;t=55'}, 55),
        ({"ratelimit": '"resolvers";r=10;t=55'}, None),
        ({"retry-after": "-5"}, None),
        ({"retry-after": "soon"}, None),
    ],
)
def test_how_long_a_server_asks_for(monkeypatch, headers, seconds):
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert seconds_asked(headers) == seconds


@pytest.mark.parametrize("step", ["/api/", "/resolve/", "/storage/"])
def test_a_download_waits_for_as_long_as_it_is_asked(home, library, hub, step):
    (model_id,) = library.add("lab/tiny")
    entry, progress = Catalogue(home).find(model_id), transfers.Progress(cancelled=Patient())
    hub.refusals[step] = [{"retry_after": 300}, {"ratelimit": '"api";r=0;t=55'}]
    library.pull(entry, progress)
    assert (entry.path.read_bytes(), progress.cancelled.waits) == (DATA, [55, 300])


@pytest.mark.parametrize(("step", "seconds"), [("/api/", 60), ("/storage/", 3600)])
def test_a_wait_that_is_too_long_is_told_instead(pull, hub, step, seconds):
    hub.refusals[step] = [{"retry_after": seconds}]
    with pytest.raises(Unavailable, match=f"pause of {seconds} s") as caught:
        pull()
    assert caught.value.retry_after == seconds


@pytest.mark.parametrize("step", ["/api/", "/storage/"])
def test_a_hub_that_always_refuses_is_given_up_on(pull, hub, step):
    hub.refusals[step] = 100 * [{"retry_after": 0}]
    with pytest.raises(ApplianceError, match="429"):
        pull()
    assert len(hub.refusals[step]) == 100 - transfers.FRUITLESS_TRIES


def test_a_waiting_download_can_be_stopped(home, library, hub):
    (model_id,) = library.add("lab/tiny")
    hub.refusals["/storage/"], progress = [{"retry_after": 500}], transfers.Progress()
    threading.Timer(0.3, progress.cancelled.set).start()
    with pytest.raises(ApplianceError, match="stopped"):
        library.pull(Catalogue(home).find(model_id), progress)


@pytest.fixture
def behind_socks(hub, monkeypatch):
    def use(scheme):
        for name, value in (proxy.variables(scheme) | {"HF_ENDPOINT": "http://hub.test"}).items():
            monkeypatch.setenv(name, value)
        huggingface_hub.close_session()
        return proxy

    with SocksProxy(hub.server_port) as proxy:
        yield use
    huggingface_hub.close_session()


@pytest.mark.parametrize("scheme", ["socks5", "socks5h", "socks", "socks4"])
def test_the_hub_is_reached_through_a_socks_proxy(pull, behind_socks, scheme):
    proxy = behind_socks(scheme)
    assert [*hub_search.search("tiny")] == ["lab/tiny"]
    assert pull().path.read_bytes() == DATA
    assert set(proxy.hosts) == {"hub.test"}


@pytest.mark.parametrize("scheme", ["socks5", "gopher"])
def test_a_proxy_that_cannot_be_used_is_one_line(pull, behind_socks, scheme):
    behind_socks(scheme).greeting = b"HTTP/1.1 400 No\r\n\r\n"
    with pytest.raises(ApplianceError, match="Cannot reach the hub"):
        pull()


@pytest.mark.parametrize("published", ["gpt-oss-20b-mxfp4.gguf", "gpt-oss-20b-MXFP4.gguf"])
def test_a_catalogue_file_is_found_in_either_case(home, library, hub, published):
    hub.repos["ggml-org/gpt-oss-20b-GGUF"] = {published: DATA}
    library.pull(Catalogue(home).find("gpt-oss-20b-mxfp4"), transfers.Progress())
    assert Catalogue(home).find("gpt-oss-20b-mxfp4").path.read_bytes() == DATA
    assert library.add("ggml-org/gpt-oss-20b-GGUF") == ["gpt-oss-20b-mxfp4"]
    assert len(library.remove("gpt-oss-20b-mxfp4")) == 1


@pytest.mark.parametrize(
    "source",
    [
        "hf.co/lab/tiny:latest",
        "lab/tiny:LATEST",
        "huggingface.co/lab/tiny:q4_k_m",
        "hf.co/lab/tiny:Q4_K_M:latest",
        "hf.co/lab/tiny:tiny-Q4_K_M.gguf",
        "https://hf.co/lab/tiny/",
        "https://huggingface.co/lab/tiny/tree/main",
        "lab/tiny/TINY-q4_k_m.gguf",
    ],
)
def test_each_way_to_name_a_file(home, library, hub, source):
    (model_id,) = library.add(source)
    config = Catalogue(home).find(model_id).config
    assert (model_id, config.repo, config.file) == ("tiny-q4_k_m", "lab/tiny", "tiny-Q4_K_M.gguf")


def test_a_tag_that_names_nothing_lists_the_files(library, hub):
    with pytest.raises(InvalidRequest, match="Name one of the files"):
        library.add("hf.co/lab/tiny:latest-and-greatest")
