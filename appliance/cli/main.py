"""The `appliance` command."""

import io
import sys
import traceback

from cyclopts import App

from appliance import __version__
from appliance.cli.managing import autostart, cache, doctor, game_mode, keys, models, share, tools, usage
from appliance.cli.running import bench, rpc_worker, serve, tune
from appliance.cli.using import ask, chat, connect, launch, say
from appliance.errors import ApplianceError
from appliance.system import streams

INTERRUPTED = 130

app = App(
    name="appliance",
    help="A private, OpenAI-compatible AI server. With no command, it opens the terminal app.",
    version=__version__,
)
app.default(chat.chat)
app.command(chat.chat)
app.command(serve.serve)
app.command(share.share)
app.command(ask.ask)
app.command(say.say)
app.command(models.app)
app.command(keys.app)
app.command(tools.app)
app.command(connect.connect)
app.command(launch.launch)
app.command(usage.usage)
app.command(game_mode.pause)
app.command(game_mode.resume)
app.command(doctor.doctor)
app.command(autostart.autostart)
app.command(tune.tune)
app.command(bench.bench)
app.command(cache.app)
app.command(rpc_worker.worker)
app.command(rpc_worker.pair_worker)


def _run() -> object:
    """Returns the exit status, having said what went wrong."""
    try:
        try:
            app()
        finally:
            sys.stdout.flush()
    except SystemExit as ending:
        return ending.code
    except (ApplianceError, OSError) as error:
        if isinstance(error, OSError) and streams.reader_has_gone(error):
            streams.redirect(1)  # or Python would try again as it exits, and complain
            return 0
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception:
        traceback.print_exc()
        return 1
    return 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a pipe on Windows would otherwise use a legacy code page
            stream.reconfigure(encoding="utf-8", errors="replace")
    if (status := _run()) and status != INTERRUPTED:
        streams.let_error_be_read()
    raise SystemExit(status)
