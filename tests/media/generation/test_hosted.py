import asyncio
import base64
import functools

import openai
import pytest

from appliance.errors import InvalidRequest, Unavailable, WorkerFailed
from appliance.media.generation import hosted
from appliance.media.generation.backend import MediaParams
from appliance.media.input.url_fetcher import Fetcher
from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry
from tests.support.peers.image_endpoint import ImageEndpoint, plain_png
from tests.support.peers.socks import SocksProxy

pytestmark = pytest.mark.anyio
KEY = "sk-very-secret"
PNG = plain_png()


@pytest.fixture
def endpoint():
    with ImageEndpoint() as running:
        running.respond = lambda fields: PNG
        yield running


@pytest.fixture
def make(endpoint, tmp_path):
    async def make(config=(), **fields):
        config = ModelConfig(**{"backend": "openai", "url": endpoint.url, "api_key": KEY} | dict(config))
        entry = ModelEntry("gpt-image-2", config, tmp_path, None, "", {})
        params = MediaParams(**{"task": "image", "prompt": 'a "猫"', "seed": 1} | fields)
        return (await hosted.Hosted().make(entry, params, tmp_path, lambda _: None)).path

    return make


def point_to(endpoint, url):
    endpoint.respond = lambda fields: ({"data": [{"b64_json": None, "url": url}]},)


@pytest.mark.parametrize("count", [0, 1, 2])
async def test_requests_are_those_of_the_openai_sdk(endpoint, make, tmp_path, count):
    images = [tmp_path / f"{number}.png" for number in range(count)]
    for image in images:
        image.write_bytes(PNG + image.name.encode())
    options = {"background": "opaque", "output_compression": 80, "stream": False}
    result = await make(
        {"options": options}, task="edit" if count else "image", images=tuple(images), quality="low"
    )
    fields = {"model": "gpt-image-2", "prompt": 'a "猫"', "size": "1024x1024", "quality": "low"} | options
    with openai.OpenAI(base_url=endpoint.url, api_key=KEY) as client:
        if count:
            client.images.edit(image=images if count > 1 else images[0], **fields)
        else:
            client.images.generate(**fields)
    ours, theirs = ((r.path, r.fields, r.headers["authorization"]) for r in endpoint.requests)
    assert ours == theirs
    assert (result.suffix, result.read_bytes()) == (".png", PNG)


@pytest.mark.parametrize(
    ("model", "width", "height", "size"),
    [
        ("gpt-image-2", 1536, 864, "1536x864"),
        ("gpt-image-2", 512, 512, "816x816"),
        ("gpt-image-2.6-flare", 256, 768, "480x1408"),
        ("gpt-image-2", 4096, 2304, "3840x2160"),
        ("flux", 512, 256, "512x256"),
    ],
)
async def test_sizes_suit_the_model(endpoint, make, model, width, height, size):
    await make({"remote_model": model}, width=width, height=height)
    assert endpoint.requests[0].fields.items() >= {"model": model, "size": size}.items()


async def test_an_option_fixes_the_size_and_a_negative_prompt_joins_the_prompt(endpoint, make):
    await make({"options": {"size": "auto"}, "api_key": None}, prompt="a cat", negative_prompt="dogs")
    (request,) = endpoint.requests
    assert request.fields == {"model": "gpt-image-2", "size": "auto", "prompt": "a cat\n\nAvoid: dogs"}
    assert "authorization" not in request.headers


async def test_what_cannot_be_made_is_not_asked_for(endpoint, make, tmp_path):
    for fields, message in [
        ({"task": "video"}, "only makes and edits images"),
        ({"task": "edit"}, "needs an image"),
        ({"images": (tmp_path,) * 17}, "at most 16"),
        ({"width": 4096}, "over 3 times"),
    ]:
        with pytest.raises(InvalidRequest, match=message):
            await make(**fields)
    assert not endpoint.requests


async def test_a_link_gets_the_key_only_at_the_endpoint_itself(endpoint, make):
    with ImageEndpoint() as storage:
        storage.files["/v1/a.png"] = endpoint.files["/own.png"] = (PNG,)
        endpoint.files["/moved.png"] = b"", 302, {"location": f"{storage.url}/a.png"}
        inline = "data:image/png;base64," + base64.b64encode(PNG).decode()
        for url in (f"{storage.url}/a.png", "/own.png", "/moved.png", inline):
            point_to(endpoint, url)
            assert (await make()).read_bytes() == PNG
    assert [request.headers.get("authorization") for request in storage.requests] == [None, None]
    assert {request.headers["authorization"] for request in endpoint.requests} == {f"Bearer {KEY}"}


async def test_a_link_to_another_private_host_is_not_followed(endpoint, make, monkeypatch):
    async def resolve(host):
        return ["127.0.0.1" if host == "router.test" else host]

    monkeypatch.setattr(hosted, "Fetcher", functools.partial(Fetcher, resolve=resolve))
    with ImageEndpoint() as router:
        point_to(endpoint, f"http://router.test:{router.server_port}/")
        with pytest.raises(WorkerFailed, match=r"router.test is a private address\.$"):
            await make({"url": endpoint.url.replace("127.0.0.1", "localhost")})
    assert not router.requests


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (({"error": {"message": f"Bad key {KEY}"}}, 401), Unavailable, "refused the key"),
        (
            ({"error": {"message": f"Not for\n{KEY} or sk-v***cret"}}, 403),
            Unavailable,
            r"for \[key\] or \[key",
        ),
        (
            ({"error": {"message": "Rejected for safety."}}, 400),
            InvalidRequest,
            r"400: Rejected for safety\.$",
        ),
        (({"error": "Slow down"}, 429, {"retry-after": 9}), Unavailable, "429: Slow down"),
        ((b"<html>", 404), Unavailable, "check the url"),
        ((b"", 500), WorkerFailed, "500: Internal Server Error"),
        (({"data": [], "echo": KEY},), WorkerFailed, "without an image"),
        (({"data": [{"b64_json": "a"}]},), WorkerFailed, "without an image"),
        (b"GIF89a", WorkerFailed, "not a PNG"),
        ("huge", WorkerFailed, "over 1 MB"),
    ],
)
async def test_a_failure_is_one_line_without_the_key(endpoint, make, monkeypatch, answer, error, message):
    monkeypatch.setattr(hosted, "MAX_BYTES", 2**20)
    endpoint.respond = lambda fields: PNG + bytes(2**20) if answer == "huge" else answer
    with pytest.raises(error, match=message) as caught:
        await make()
    assert "sk-v" not in str(caught.value) and "\n" not in str(caught.value)
    assert caught.value.retry_after == (9 if "429" in message else None)


async def test_an_endpoint_that_stalls_or_is_down(endpoint, make, monkeypatch):
    endpoint.flowing.clear()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(make(), 0.1)
    monkeypatch.setattr(hosted, "PATIENCE_SECONDS", 0.1)
    with pytest.raises(WorkerFailed, match="made no image in"):
        await make()
    monkeypatch.undo()
    endpoint.__exit__()
    with pytest.raises(Unavailable, match="cannot be reached"):
        await make()


@pytest.mark.parametrize("scheme", ["socks5", "socks"])
async def test_a_socks_proxy_is_used_but_not_for_this_machine(endpoint, make, monkeypatch, scheme):
    with SocksProxy(endpoint.server_port) as proxy:
        for name, value in proxy.variables(scheme).items():
            monkeypatch.setenv(name, value)
        assert ((await make()).read_bytes(), proxy.hosts) == (PNG, [])
        far = {"url": endpoint.url.replace("127.0.0.1", "images.test")}
        assert ((await make(far)).read_bytes(), proxy.hosts) == (PNG, ["images.test"])
        proxy.greeting = b"HTTP/1.1 400 No\r\n\r\n"
        with pytest.raises(Unavailable):
            await make(far)
