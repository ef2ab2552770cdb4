"""The server's answers, with only the fields that the app reads."""

from typing import Any

from msgspec import Struct


class Named(Struct):
    id: str
    name: str


class Gauge(Struct):
    name: str
    used: int
    total: int


class Sensors(Struct):
    name: str
    load_percent: float | None
    celsius: float | None
    watts: float | None


class Usage(Struct):
    prompt_tokens: int
    completion_tokens: int
    cached_tokens: int = 0


class LiveRequest(Struct):
    id: int
    key: str
    model: str
    state: str
    seconds: float
    tokens: int


class KeyCount(Struct):
    name: str
    requests: int
    refusals: int


class Download(Struct):
    model: str
    running: bool
    done: int = 0
    total: int = 0
    error: str | None = None

    @property
    def share(self) -> float:
        return self.done / max(self.total, 1)


class Status(Struct):
    time: float
    status: str
    cause: str | None
    game_mode: str | None
    default_model: str
    url: str
    lan_urls: list[str]
    lan_addresses: list[str]
    shared_url: str | None
    tokens: Usage
    first_token_seconds: list[float]
    requests: list[LiveRequest]
    keys: list[KeyCount]
    kv: list[Gauge]
    cpu_percent: float
    ram: Gauge
    gpus: list[Gauge]
    gpu_sensors: list[Sensors]
    downloads: list[Download]
    errors: list[tuple[float, str]]


class Weights(Struct):
    """A model's files, and how they would run on the server."""

    size: int
    fit: str
    fit_reason: str
    source: str
    tokens_per_second: float | None


class Model(Weights):
    id: str
    description: str
    state: str
    default: bool
    error: str | None
    tasks: set[str]


class Quantization(Weights):
    file: str


class Repository(Struct):
    repo: str
    downloads: int


class BestModel(Named):
    size: int
    installed: bool
    tokens_per_second: float | None


class Advice(Struct):
    model: BestModel | None


class Key(Named):
    guest: bool
    expires: float | None
    revoked: float | None
    models: list[str] | None
    rate_limit: int | None
    built_in_tools: bool
    daily_tokens: int | None
    daily_units: int | None


class DayUsage(Struct):
    key_id: str
    tokens: int = 0
    units: int = 0


class Secret(Struct):
    key: str


class Setup(Struct):
    settings: str
    warnings: list[str]
    notes: list[str] = []
    key_name: str | None = None
    endpoint: Secret | None = None


class Settings(Struct):
    values: dict[str, bool | float | int | str | list[str] | None]  # by their names in settings.toml
    at_next_start: list[str]


class Sharing(Struct):
    server_url: str | None
    always_open: bool
    paired: list[str]


class Invitation(Struct):
    server_url: str
    paired: list[str]
    code: str
    expires_at: int
    qr: list[str]
    address: str
    addresses: list[str]
    notes: list[str]


class ApprovalRequest(Struct):
    tool_call_id: str
    tool: str
    arguments: str
    may_always: bool


class Approval(Struct):
    tool_call_id: str
    approve: bool
    always: bool


class Run(Struct):
    id: str
    key: str
    title: str
    status: str
    progress: float
    created: float
    tool_approval_request: ApprovalRequest | None


class ModelCard(Struct):
    id: str
    aliases: list[str]
    context_length: int | None


class ModelList(Struct):
    data: list[ModelCard]


class SavedChat(Struct):
    id: str
    title: str
    updated: float


class Asset(Struct):
    type: str = ""
    asset_id: str = ""


class ToolResult(Struct):
    tool: str = ""
    message: str = ""
    ok: bool = False
    params: object = None
    error_type: str | None = None
    output_assets: list[Asset] = []
    warnings: list[str] = []  # on what could not be read


class Tool(Struct):
    name: str
    description: str
    parameters: dict[str, Any]
    tokens: int
    asks: bool
    always_allowed: list[str]


class ToolSource(Struct):
    name: str
    kind: str
    runs: str
    state: str
    problem: str
    keys: list[str]
    tools: list[Tool]


class ToolOverview(Struct):
    sources: list[ToolSource]
    counted_by: str | None
    keys: list[str]
    problem: str


class AddedServers(Struct):
    names: list[str]
    notes: list[str]


class ToolProgress(Struct):
    tool: str
    progress: float


class InputWarning(Struct):
    message: str


class Delta(Struct):
    content: str | None = None
    reasoning_content: str | None = None


class StreamedChoice(Struct):
    delta: Delta
    finish_reason: str | None


class Chunk(Struct):
    model: str
    choices: list[StreamedChoice]
    usage: Usage | None = None
    sogni_tool_results: list[dict[str, Any]] = []  # saved whole, and read as ToolResult
    tool_messages: list[dict[str, Any]] = []  # saved whole, and sent back
    sogni_tool_progress: ToolProgress | None = None
    input_warnings: list[InputWarning] = []
    tool_approval_request: ApprovalRequest | None = None
