"""What `/` and /page/ serve."""

import re

import httpx2
import pytest

from appliance.api.page.static_files import FOLDER

BROWSER = {"accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"}


def whole_page(url):
    """Each file that a browser would ask for, by its path. No key is sent."""
    found, wanted = {}, ["/"]
    with httpx2.Client(base_url=url, headers=BROWSER) as browser:
        while wanted:
            if (path := wanted.pop()) not in found:
                found[path] = browser.get(path).raise_for_status()
                wanted += [f"/page/{name}" for name in re.findall(r'"(?:/page|\.)/(.+?)"', found[path].text)]
    return found


def assert_page_is_whole(url):
    served = {path.removeprefix("/page/"): response.content for path, response in whole_page(url).items()}
    served["index.html"] = served.pop("/")
    assert served == {path.name: path.read_bytes() for path in FOLDER.iterdir()}


def test_a_browser_gets_every_file_without_a_key(server):
    assert_page_is_whole(server.url)


def test_the_page_is_under_200_kb(server):
    files = whole_page(server.url).values()
    size = sum(len(each.content) + sum(map(len, map(b": ".join, each.headers.raw))) for each in files)
    print(f"{size} bytes in {len(files)} files")
    assert size < 200_000


def test_the_policy_allows_only_this_server(server):
    for response in whole_page(server.url).values():
        policy = dict(rule.split(" ", 1) for rule in response.headers["content-security-policy"].split("; "))
        assert (policy["default-src"], policy["script-src"]) == ("'none'", "'self'")
        sources = {word for name, words in policy.items() if name.endswith("-src") for word in words.split()}
        assert sources == {"'none'", "'self'", "data:"}


@pytest.mark.parametrize(
    "accept", ["", "*/*", "application/json", "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"]
)
def test_other_clients_get_ollamas_words(server, accept):
    response = httpx2.get(server.url, headers={"accept": accept})
    assert (response.text, response.headers["content-type"]) == (
        "Ollama is running",
        "text/plain; charset=utf-8",
    )
    assert response.headers["vary"] == "accept"


@pytest.mark.parametrize("name", ["absent.js", "..%2Ffiles.py", "..%5Cfiles.py", "%00"])
def test_nothing_else_is_served(server, name):
    assert server.http.get(f"/page/{name}").status_code == 404
