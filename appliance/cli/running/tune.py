"""appliance tune"""

from typing import Annotated

import msgspec
from cyclopts import Parameter, validators

from appliance.cli.options import HomeOption, ModelToTime
from appliance.models.catalogue import Catalogue
from appliance.store.home import Home
from appliance.store.settings import load_settings


def tune(
    model: ModelToTime = None,
    /,
    *,
    prompt_tokens: Annotated[int, Parameter(validator=validators.Number(gte=16))] = 1024,
    home: HomeOption = None,
) -> None:
    """Measure threads, batch size, flash attention and KV type for a model, and remember the best.

    Parameters
    ----------
    prompt_tokens
        The length of prompt to tune for.
    """

    from appliance.cli.connection import require_idle_machine
    from appliance.engine.hardware.machine import Machine
    from appliance.engine.llama.runtime import use_kernels
    from appliance.engine.loading import tuner
    from appliance.system.awake import staying_awake

    folder = Home.open(home)
    require_idle_machine(folder)
    settings = load_settings(folder)
    entry, machine = Catalogue(folder, model).installed(None), Machine(folder, settings)
    use_kernels(settings.cpu_kernels)
    print(
        f"Timing {entry.id} on a prompt of {prompt_tokens} tokens and a reply of {tuner.REPLY_TOKENS} ...",
        flush=True,
    )
    machine.gauge.forget()  # the PC is idle, so it is measured again too
    with staying_awake():
        best = tuner.tune(
            machine.fit(entry, tuned=False), prompt_tokens, lambda line: print(f"  {line}", flush=True)
        )
    machine.tunings.remember(entry, machine.hardware(entry), best)
    print(
        "From its next load it uses",
        ", ".join(f"{name} {value}" for name, value in msgspec.to_builtins(best).items()),
    )
