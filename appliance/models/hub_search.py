"""Finds GGUF repositories on the hub, and the models in one."""

from appliance.errors import ApplianceError
from appliance.models import hub
from appliance.models.discovery import shard_names
from appliance.models.library import is_model_file

MAX_RESULTS = 30
_FAILURES = (*hub.UNREACHABLE, KeyError, TypeError)


def search(words: str) -> dict[str, int]:
    """Each repository and its downloads, the most first."""
    try:
        found = hub.api().list_models(search=words, filter="gguf", sort="downloads", limit=MAX_RESULTS)
        return {model.id: model.downloads or 0 for model in found}
    except _FAILURES as error:
        raise ApplianceError(f"Cannot search the hub: {hub.first_line(error)}") from error


def quantizations(repo: str) -> dict[str, int]:
    """Each model's first file, and the size of all its parts; the smallest first."""
    files = hub.list_files(repo)
    sizes = {
        name: sum(files[part].size for part in shard_names(name))
        for name in files
        if is_model_file(name) and files.keys() >= {*shard_names(name)}
    }
    return dict(sorted(sizes.items(), key=lambda pair: pair[1]))
