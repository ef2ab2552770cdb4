"""appliance worker, and appliance pair-worker"""

from typing import Annotated

from cyclopts import Parameter, validators

from appliance.cli.options import Flag, HomeOption
from appliance.errors import ApplianceError


def worker(
    *,
    host: str = "127.0.0.1",
    port: Annotated[int, Parameter(validator=validators.Number(gte=0, lte=65535))] = 50052,
    device: Annotated[list[str] | None, Parameter(negative="")] = None,
    threads: Annotated[int | None, Parameter(validator=validators.Number(gte=1, lte=512))] = None,
    new_code: Flag = False,
    home: HomeOption = None,
) -> None:
    """Lend this PC's GPUs, or its CPU, to an appliance on another machine.

    Beyond loopback, it admits only a server that was given its code, and all traffic is encrypted.

    Parameters
    ----------
    host
        The address to listen on.
    port
        The port; 0 picks a free one.
    device
        A device from `appliance doctor` to lend, instead of every GPU. Repeat it for several.
    threads
        For the CPU; its physical cores unless set.
    new_code
        Make a new code, which shuts out every server that was paired with the old one.
    """
    import signal

    from appliance.engine.hardware import rpc_workers
    from appliance.engine.llama.gpu.devices import devices_named, gpus, lend, local_devices, require_rpc
    from appliance.engine.llama.gpu.selection import remember_in
    from appliance.server.port_checks import claim
    from appliance.service.lan.addresses import EVERYWHERE, lan_addresses
    from appliance.service.lan.sockets import bind
    from appliance.store.home import Home
    from appliance.system.cores import default_threads
    from appliance.system.network.hosts import is_loopback

    require_rpc()
    remember_in(folder := Home.open(home))
    lent = devices_named(device) if device else gpus() or [d for d in local_devices() if d.kind == "cpu"]
    listener = bind(host, port)
    raw = host, port = listener.getsockname()[:2]
    code = rpc_workers.own_code(folder, anew=new_code) if new_code or not is_loopback(host) else ""
    lines = [f"Lending {', '.join(d.name for d in lent)} at {host}:{port}"]
    if is_loopback(host):
        listener.close()
    else:
        raw = claim("127.0.0.1", 0)
        rpc_workers.guard(listener, raw, code)
        shown = next(iter(lan_addresses()), "ADDRESS") if host in EVERYWHERE else host
        lines += [
            "To pair a server with it, run this there, once:",
            f"  appliance pair-worker {shown}:{port} {code}",
        ]
    print("\n".join(lines), flush=True)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's own handler never runs inside a native loop
    lend(f"{raw[0]}:{raw[1]}", lent, threads or default_threads())
    raise ApplianceError(f"Cannot serve at {host}:{port}.")


def pair_worker(address: str, code: str, /, *, home: HomeOption = None) -> None:
    """Pair this server with an `appliance worker` on another machine.

    Parameters
    ----------
    address
        The worker's HOST:PORT, as `workers` in models.toml has it.
    code
        The code that the worker shows when it starts.
    """
    from appliance.engine.hardware.rpc_workers import pair
    from appliance.store.home import Home

    pair(Home.open(home), address, code)
    print(f'Paired. A model uses it with workers = ["{address}"] in models.toml.')
