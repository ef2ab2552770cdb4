"""appliance tune"""

from typing import Annotated

from cyclopts import Parameter, validators

from appliance.cli.options import HomeOption


def tune(
    model: str | None = None,
    /,
    *,
    prompt_tokens: Annotated[int, Parameter(validator=validators.Number(gte=16))] = 1024,
    home: HomeOption = None,
) -> None:
    """Measure threads, batch size, flash attention and KV type for a model, and remember the best.

    Parameters
    ----------
    model
        An id or a GGUF file; the default model unless given.
    prompt_tokens
        The length of prompt to tune for.
    """
    import msgspec

    from appliance.cli.connection import require_idle_machine
    from appliance.engine.hardware.machine import Machine
    from appliance.engine.llama.runtime import use_kernels
    from appliance.engine.loading import tuner
    from appliance.models.catalogue import Catalogue
    from appliance.store.home import Home
    from appliance.store.settings import load_settings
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
