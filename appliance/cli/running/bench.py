"""appliance bench"""

import shutil
import statistics
import tempfile
import textwrap
from pathlib import Path
from typing import Annotated

import msgspec
import tomlkit
from cyclopts import Parameter, validators

from appliance.cli.options import Flag, HomeOption, ModelToTime
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from appliance.store.home import Home
from appliance.store.settings import load_settings, save_settings

_USUAL = ["prose", "prefill", "streams", "first"]
_SPEED_SETTINGS = ("cpu_kernels", "gpu_reserve_mb", "ram_limit_mb")


def bench(
    model: ModelToTime = None,
    /,
    *,
    runs: Annotated[int, Parameter(validator=validators.Number(gte=1))] = 3,
    only: Annotated[list[str] | None, Parameter(negative="")] = None,
    tools: Flag = False,
    home: HomeOption = None,
) -> None:
    """Time a model on this PC, and say what holds it back.

    It runs a server of its own, so your keys and cache are not touched.

    Parameters
    ----------
    runs
        How many times to run each workload.
    only
        A workload to run: prose, prefill, streams, first, shared, restart, json or code; the first four
        unless given. Repeat it for several.
    tools
        Instead of timing the model, test how well it calls tools.
    """

    from appliance.bench import report, tool_report
    from appliance.bench.server_process import OwnServer
    from appliance.bench.survey import survey
    from appliance.bench.workloads import WORKLOADS, race
    from appliance.chat.chat_style import abilities_of
    from appliance.cli.connection import require_idle_machine

    def say(lines: list[str], mark: str = "  ") -> None:
        for line in lines:
            print(textwrap.fill(line, 100, initial_indent=mark, subsequent_indent="    "), flush=True)

    if unknown := set(only or ()) - {workload.id for workload in WORKLOADS}:
        raise ApplianceError(f"There is no workload {min(unknown)}. `appliance bench --help` lists them.")
    if tools and only:
        raise ApplianceError("Give either --tools or --only.")
    folder = Home.open(home)
    require_idle_machine(folder)
    entry = Catalogue(folder, model).installed(None)
    tables = {
        e.id: msgspec.to_builtins(msgspec.structs.replace(e.config, path=str(e.path), tier=None, aliases=[]))
        for e in filter(None, (entry.draft, entry))
    }
    with tempfile.TemporaryDirectory(dir=folder.folder("cache"), ignore_cleanup_errors=True) as scratch:
        own = Home(Path(scratch))
        own.catalogue.write_text(tomlkit.dumps({"default": entry.id, "models": tables}), "utf-8")
        own.folder("cache")
        for known, copy in ((folder.tuning, own.tuning), (folder.gpu_checks, own.gpu_checks)):
            if known.exists():
                shutil.copy(known, copy)
        settings = msgspec.structs.asdict(load_settings(folder))
        save_settings(own, **{name: settings[name] for name in _SPEED_SETTINGS if settings[name] is not None})
        if tools:
            with OwnServer(own) as server:
                print(f"{entry.id}\n  {abilities_of(entry)}", flush=True)
                for line in tool_report.report(server.target):
                    say([line])
            return
        found, one_stream = survey(own), None
        print("This PC")
        say([*report.hardware(found)])
        with OwnServer(own) as server:
            print(f"\n{entry.id}")
            say([server.engine().plan])
            print(f"\nSpeeds, as the median of {runs} run{'s' * (runs > 1)}")
            for workload in (workload for workload in WORKLOADS if workload.id in (only or _USUAL)):
                before = server.engine().counts
                value = statistics.median(result.value for result in race(workload, [server], runs)[0])
                say([report.speed(found, workload, value)])
                if workload.streams == 1:
                    one_stream = value, server.counted_since(before)
                    say([*report.step(found, one_stream[1])], "    ")
        print("\nWhat holds it back")
        say(report.obstacles(found, one_stream), "  - ")
