"""The `appliance` command."""

import io
import sys

from cyclopts import App

from appliance import __version__
from appliance.cli import ask, bench, cache, chat, doctor, game_mode, keys, models, serve, tune, usage, worker
from appliance.errors import ApplianceError

app = App(
    name="appliance",
    help="A private, OpenAI-compatible AI server. With no command, it opens the terminal app.",
    version=__version__,
)
app.default(chat.chat)
app.command(chat.chat)
app.command(serve.serve)
app.command(ask.ask)
app.command(models.app)
app.command(keys.app)
app.command(usage.usage)
app.command(game_mode.pause)
app.command(game_mode.resume)
app.command(doctor.doctor)
app.command(tune.tune)
app.command(bench.bench)
app.command(cache.app)
app.command(worker.worker)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a pipe on Windows would otherwise use a legacy code page
            stream.reconfigure(encoding="utf-8", errors="replace")
    try:
        app()
    except BrokenPipeError:
        sys.stderr.close()  # the reader has gone, as with `| head`; there is nothing to report
    except (ApplianceError, OSError) as error:
        raise SystemExit(f"Error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
