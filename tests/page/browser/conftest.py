import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.page.browser.phone import Phone
from tests.support import files
from tests.support.hosts.isolated import clean_environment, require_isolation

expect.set_options(timeout=60_000)


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    require_isolation()
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "These tests need Chromium on the PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program,
            env=clean_environment(tmp_path_factory.mktemp("chromium")),
            args=[
                "--disable-gpu",
                "--use-fake-device-for-media-stream",
                f"--use-file-for-fake-audio-capture={files.speech()}%noloop",
            ],
        )


@pytest.fixture
def new_phone(chromium):
    phones = []

    def make(**options):
        phones.append(Phone(chromium, **options))
        return phones[-1]

    yield make
    for each in phones:
        each.page.context.close()
    assert [fault for each in phones for fault in each.faults] == []


@pytest.fixture
def phone(new_phone):
    return new_phone()
