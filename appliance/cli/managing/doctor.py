"""appliance doctor"""

from typing import TYPE_CHECKING

from appliance.cli.options import Flag, HomeOption
from appliance.errors import ApplianceError

if TYPE_CHECKING:
    from appliance.models.entry import ModelEntry
    from appliance.store.home import Home


def _mcp_reports(home: "Home") -> list[str]:
    """Starts or reaches each, as the server would."""
    import asyncio
    import logging

    from appliance.tools.sources.config import load_tool_config

    try:
        servers = load_tool_config(home).mcp
    except ApplianceError as error:
        return [str(error)]
    if not servers:
        return []
    from appliance.tools.sources.mcp_source import McpSource, log

    async def reports() -> list[str]:
        return await asyncio.gather(*(McpSource(*server).report() for server in servers.items()))

    for logger in (log, logging.getLogger("mcp")):  # the report says it once
        logger.setLevel(logging.CRITICAL)
    return [f"{name}: {report}" for name, report in zip(servers, asyncio.run(reports()), strict=True)]


def _coverage(entry: "ModelEntry") -> str:
    from appliance.engine.llama.kernels import covered_share

    if entry.config.backend != "llama" or not entry.installed or not entry.files:
        return ""
    try:
        return f"\n    Appliance's CPU kernels cover {covered_share(entry.files):.0%} of its bytes."
    except ApplianceError:  # its verdict says why
        return ""


def _abilities(entry: "ModelEntry") -> str:
    from appliance.chat.chat_style import abilities_of

    try:
        return f"\n    {abilities_of(entry)}" if entry.installed and "chat" in entry.tasks else ""
    except ApplianceError as error:
        return f"\n    {error}"


def doctor(*, recheck: Flag = False, home: HomeOption = None) -> None:
    """Report devices, back ends, CPU features, how models fit, MCP servers, the network and firewall.

    Parameters
    ----------
    recheck
        Compare each GPU's answers with the CPU's again, instead of going by the last time.
    """
    import platform
    import re
    import sys
    from urllib.parse import urlsplit

    from appliance import __version__
    from appliance.cli.connection import running_url
    from appliance.engine.hardware.machine import Machine
    from appliance.engine.llama import runtime
    from appliance.engine.llama.drivers import backends
    from appliance.engine.llama.gpu import selection
    from appliance.engine.llama.gpu.devices import agreement, gpus, local_devices, notes
    from appliance.models.catalogue import Catalogue
    from appliance.service.lan.addresses import https_port, lan_addresses, lan_urls
    from appliance.store.home import Home
    from appliance.store.settings import load_settings
    from appliance.system.cores import default_threads

    def section(title: str, lines: list[str]) -> None:
        print(title, *(f"  {line}" for line in lines), "", sep="\n")

    folder = Home.open(home)
    settings = load_settings(folder)
    machine = Machine(folder, settings)
    if recheck:
        selection.forget(folder)
    section(f"Appliance {__version__}", [f"{platform.system()} {platform.machine()}", f"Home: {folder.root}"])

    devices = []
    for device in local_devices():
        free, total = device.memory()
        memory = (
            f"{total / 1e9:.1f} GB"
            if device.kind == "cpu"
            else f"{free / 1e9:.1f} of {total / 1e9:.1f} GB free"
        )
        unused = "" if device.kind == "cpu" or device in gpus() else " (not used unless listed in `devices`)"
        devices.append(f"{device.name}: {device.description}, {memory}{unused}")
        if device.card:
            devices.append(f"  Driver: {device.card.driver}")
        if (divergence := agreement().get(device.name)) is not None:
            devices.append(f"  Its answers agree with the CPU's, to {divergence:.3f} nats a token.")
    section("Devices", devices)
    section("Back ends", [", ".join(backends.names()), *notes()])
    features = re.findall(r"(\w+) = 1", runtime.system_info().partition("CPU :")[2])
    kernels = runtime.use_kernels(settings.cpu_kernels)
    section("CPU", [f"{default_threads()} threads", " ".join(features), f"Kernels: {kernels}"])

    verdicts = [(entry, machine.verdict(entry)) for entry in Catalogue(folder).entries()]
    section(
        "Models",
        [
            f"{e.id}{'' if e.installed else ' (not downloaded)'}: {v.word}\n    {v.reason}"
            + (f"\n    {e.warning}" if e.installed and e.warning not in v.reason else "")
            + _abilities(e)
            + (_coverage(e) if kernels.target else "")
            for e, v in verdicts
        ],
    )

    if servers := _mcp_reports(folder):
        section("MCP servers", servers)

    addresses = lan_addresses()
    reach = [f"Other machines use {url}/v1" for url in lan_urls(settings, addresses)]
    closed = [f"LAN address: {', '.join(addresses) or 'none'}", "To serve it: appliance share"]
    running = running_url(folder)
    lines = [f"Server: {running or 'not running'}", *(reach or closed)]
    if sys.platform == "win32":
        from appliance.system.windows import firewall

        port = urlsplit(running or "").port or settings.port
        for address in [settings.host] if settings.host in addresses else addresses:
            for each in filter(None, dict.fromkeys([port, https_port(settings), settings.wyoming_port])):
                lines += firewall.report(addresses[address], address, each)
    section("Network", lines)
