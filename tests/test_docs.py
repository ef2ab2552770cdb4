"""The manual's links and paths lead somewhere, and so do the source's references to it."""

import re
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = ("appliance", "tui", "tests", "packaging", "kernels")


def inlines(page):
    """Each run of text, with the type of the token that opens its block."""
    tokens = MarkdownIt().enable("table").parse(page.read_text("utf-8"))
    return [(tokens[at - 1].type, token) for at, token in enumerate(tokens) if token.type == "inline"]


def spans(page):
    return [span for _, inline in inlines(page) for span in inline.children]


def links(page):
    targets = [span.attrs.get("href") or span.attrs.get("src") for span in spans(page)]
    targets += re.findall(r'<img src="(.+?)"', page.read_text("utf-8"))
    return [target for target in targets if target and "://" not in target]


def anchors(page):
    headings = [inline.content for opener, inline in inlines(page) if opener == "heading_open"]
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_paths_resolve(page):
    assert [link for link in links(page) if not resolves(link, page)] == []
    code = " ".join(span.content for span in spans(page) if span.type == "code_inline")
    paths = re.findall(rf"(?<!\S)(?:{'|'.join(SOURCES)})/[\w/]+(?:\.\w+|/)(?!\S)", code)
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_lists_every_page():
    listed = {ROOT / link.partition("#")[0] for link in links(PAGES[0])}
    assert set(PAGES[1:]) - listed == set()


def test_pages_that_the_source_names_exist():
    files = [*ROOT.glob("*.toml"), *(file for folder in SOURCES for file in (ROOT / folder).rglob("*.py"))]
    named = {
        link for file in files for link in re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", file.read_text("utf-8"))
    }
    assert named
    assert [link for link in named if not resolves(link, PAGES[0])] == []
