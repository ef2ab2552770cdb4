"""The server's settings: defaults, then settings.toml, then the command line."""

from typing import Annotated, Any, Literal

import msgspec
import tomlkit
from msgspec import Meta

from appliance.store.home import Home, write_private
from appliance.store.toml_file import PathText, Table, TomlFile


class Settings(Table, kw_only=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 8000
    rate_limit: Annotated[int, Meta(ge=0)] = 60
    cors_origins: list[str] = msgspec.field(default_factory=list)
    max_queue: Annotated[int, Meta(ge=0)] = 64
    max_body_mb: Annotated[int, Meta(ge=1)] = 8
    max_upload_mb: Annotated[int, Meta(ge=1)] = 280
    remote_media: bool = False
    remote_media_hosts: list[str] = msgspec.field(default_factory=list)
    asset_mb: Annotated[int, Meta(ge=1)] = 10240
    asset_days: Annotated[float, Meta(gt=0, le=36500)] = 7
    public_url: Annotated[str, Meta(pattern=r"^https?://[^\s()<>]+\Z")] | None = None
    record_replays: bool = True
    wyoming_port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    mdns: bool = True
    https_port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    tls_cert: PathText | None = None
    tls_key: PathText | None = None
    idle_unload_minutes: Annotated[float, Meta(ge=0)] = 30
    pause_for: list[str] = msgspec.field(default_factory=list)
    ram_cache_mb: Annotated[int, Meta(ge=0)] | None = None
    disk_cache_mb: Annotated[int, Meta(ge=0)] | None = None
    gpu_reserve_mb: Annotated[int, Meta(ge=0)] = 1024
    ram_limit_mb: Annotated[int, Meta(ge=1)] | None = None
    cpu_kernels: Literal["auto", "off", "avx2", "avx-vnni", "avx512"] = "auto"


def load_settings(home: Home, **overrides: Any) -> Settings:
    stored = TomlFile(home.settings).convert(Settings)
    return msgspec.structs.replace(stored, **{k: v for k, v in overrides.items() if v is not None})


def save_settings(home: Home, **values: object) -> None:
    """In settings.toml, whose comments stay."""
    document = tomlkit.parse(TomlFile(home.settings).text)
    document.update(values)
    write_private(home.settings, tomlkit.dumps(document))
