"""Finds GGUF repositories on the hub, and the models in one."""

import os
from dataclasses import dataclass

import httpx2
import huggingface_hub
from huggingface_hub.errors import HfHubHTTPError, OfflineModeIsEnabled

from appliance.errors import ApplianceError
from appliance.models import hub
from appliance.models.discovery import shard_names
from appliance.models.library import is_model_file

MOST_RESULTS = 30


@dataclass(frozen=True)
class Repository:
    repo: str
    downloads: int


def search(words: str) -> list[Repository]:
    """The most downloaded first."""
    api = huggingface_hub.HfApi(os.environ.get("HF_ENDPOINT"))
    try:
        found = api.list_models(search=words, filter="gguf", sort="downloads", limit=MOST_RESULTS)
        return [Repository(model.id, model.downloads or 0) for model in found]
    except (HfHubHTTPError, httpx2.HTTPError, OfflineModeIsEnabled, ValueError, KeyError, TypeError) as error:
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise ApplianceError(f"Cannot search the hub: {cause}") from error


def quantizations(repo: str) -> dict[str, int]:
    """Each model's first file, and the size of all its parts; the smallest first."""
    files = hub.list_files(repo)
    sizes = {
        name: sum(files[part].size for part in shard_names(name))
        for name in files
        if is_model_file(name) and files.keys() >= {*shard_names(name)}
    }
    return dict(sorted(sizes.items(), key=lambda pair: pair[1]))
