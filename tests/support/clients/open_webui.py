"""The real Open WebUI, without PyTorch: installed once in the user's cache, and driven by its own API.

It calls home, so it starts only where there is nothing but loopback: see `isolated`.
"""

import contextlib
import subprocess
import sys
import time

import httpx2

from tests.support.hosts.isolated import clean_environment, require_isolation
from tests.support.installs import FOLDER, install_once

PACKAGE = "open-webui==0.12.4"
_FOLDER = FOLDER / "open-webui"
# What it imports beyond its slim image's list, whose only vector store is PostgreSQL.
_MORE = "azure-storage-blob==12.29.0", "chromadb==1.5.9", "google-cloud-storage==3.9.0", "pydub==0.25.1"
_SETTINGS = {"RAG_EMBEDDING_MODEL": "", "BYPASS_PYDUB_PREPROCESSING": "true", "OFFLINE_MODE": "true"}


def _install(folder, package):
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    pip = [folder / "bin/pip", "install", "-q", "--no-compile"]
    subprocess.run([*pip, "--no-deps", package], check=True)
    slim = next(folder.glob("lib/*/site-packages/requirements-slim.txt"))
    subprocess.run([*pip, "--no-warn-conflicts", "-r", slim, *_MORE], check=True)


def install():
    """It needs a network, so call it before going where there is none."""
    install_once(_FOLDER.name, PACKAGE, _install)


@contextlib.contextmanager
def open_webui(folder):
    """A client that is signed in as the first user of a new one."""
    require_isolation()
    folder.mkdir()
    log = folder / "output.log"
    variables = clean_environment(folder, _FOLDER / "bin") | _SETTINGS | {"DATA_DIR": str(folder)}
    command = ["open-webui", "serve", "--host", "127.0.0.1"]

    def require_success(response):
        assert response.is_success, f"{response.read()}\n{log.read_text()[-4000:]}"

    with contextlib.ExitStack() as stack:
        output = stack.enter_context(log.open("wb"))
        process = subprocess.Popen(command, stdout=output, stderr=output, env=variables, cwd=folder)
        stack.enter_context(process)
        stack.callback(process.kill)
        hooks = {"response": [require_success]}
        http = httpx2.Client(base_url="http://127.0.0.1:8080", timeout=300, event_hooks=hooks)
        stack.enter_context(http)
        while True:
            with contextlib.suppress(httpx2.TransportError):
                http.get("/health")
                break
            assert process.poll() is None, log.read_text()[-4000:]
            time.sleep(0.5)
        user = {"name": "Owner", "email": "owner@example.com", "password": "only a test"}
        token = http.post("/api/v1/auths/signup", json=user).json()["token"]
        http.headers["authorization"] = f"Bearer {token}"
        yield http
