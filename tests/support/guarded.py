"""A scripted server with one tool that needs leave, on an endpoint that counts its calls."""

import threading
from contextlib import contextmanager

from tests.support.peers.image_endpoint import Handler, Loopback
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer


@contextmanager
def guarded_server(home):
    """Its `erased` lists the paths that were deleted. It answers while `answering` is set."""
    erased, answering = [], threading.Event()
    answering.set()

    class Erasing(Handler):
        def do_DELETE(self):
            erased.append(self.path)
            answering.wait(60)
            self.answer(b"Erased.", 200, {"content-type": "text/plain"})

    with Loopback(Erasing) as site:
        (home / "tools.toml").write_text(f"""
            [http.erase]
            description = "Erase a camera's recordings."
            method = "DELETE"
            url = "{site.url}/{{camera}}"
            parameters.properties.camera.type = "string"
            parameters.required = ["camera"]
        """)
        with ScriptedServer(home, random_models.hybrid()) as server:
            server.erased, server.answering = erased, answering
            yield server
