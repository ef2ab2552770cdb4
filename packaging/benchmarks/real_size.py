"""Races models of real shape on the CPU, against llama-server and any other servers."""

import tempfile
from collections.abc import Callable
from functools import partial

from appliance.bench.survey import survey
from appliance.system.cores import default_threads
from benchmarks import rows
from benchmarks.limits import Limits
from benchmarks.llama_server import SavingSlots, llama_server
from benchmarks.racing import Race, Side, markdown
from benchmarks.setup import Setup

SLOTS, REPLY, DEPTH = 4, 32, 8192
CONTEXT = SLOTS * (DEPTH + 256)
SHALLOW = [*(rows.streams(count, REPLY, chat=False) for count in (1, SLOTS)), rows.prefill(512, chat=False)]
DEEP = [rows.streams(count, REPLY, DEPTH, chat=False) for count in (1, SLOTS)]
MODELS = {"2b": ("qwen35_2b", {}), "35b": ("qwen36_35b", {"layers": 8, "head": False})}


def _table(name: str, chosen: list[rows.Row], setup: Setup) -> str:
    maker, options = MODELS[name]
    model = setup.model or setup.recipe(maker, **options).file()

    def flags() -> list[str]:
        sizes = f"--threads {default_threads()} --ctx-size {CONTEXT} --parallel {SLOTS}".split()
        return [*sizes, "--model", str(model), "--slot-save-path", tempfile.mkdtemp(dir=setup.folder)]

    ours = setup.ours(model, context=CONTEXT, gpu_layers=0)
    stock = llama_server([*flags(), "--device", "none"], SavingSlots)
    columns = {"Appliance": [Side(ours)], "llama-server": [Side(stock)]}
    for number, (program, *own) in enumerate(setup.peers, 1):
        columns[f"Peer {number}"] = [Side(SavingSlots([program, *flags(), *own]), " ".join(own))]
    limits, race = Limits(survey(ours.home), model), Race(columns, setup.runs)
    race.run([row.workload for row in chosen], together=True)
    table = markdown(
        [model.name, *columns, "Of the limit"],
        (
            [*race.row(row.workload), limits.share(row, race.ours.median(row.workload))]
            for row in chosen
            if row.workload.id in race.ours.results
        ),
    )
    memory = ", ".join(f"{heading} {side.megabytes:,.0f}" for heading, (side,) in columns.items())
    notes = [f"The limits are {limits}.", f"Resident memory in MB: {memory}."]
    if race.ours.megabytes and (stock_megabytes := columns["llama-server"][0].megabytes):
        notes.append(f"That is {race.ours.megabytes / stock_megabytes - 1:+.0%} against llama-server.")
    return "\n".join([table, "", *notes, *race.failures])


RACES: dict[str, Callable[[Setup], str]] = {
    name + suffix: partial(_table, name, chosen)
    for name in MODELS
    for suffix, chosen in (("", SHALLOW), ("-deep", DEEP))
}
