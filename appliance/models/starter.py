"""Where the built-in demo model is. The project's build makes it, and installs it beside the code."""

import importlib.util
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.store.bundle import is_frozen, payload

STARTER_ID = "smollm2-135m-instruct"
_NAME = "SmolLM2-135M-Instruct.Q8_0.gguf"


def starter_path() -> Path:
    if is_frozen():
        return payload() / _NAME
    if not (spec := importlib.util.find_spec("appliance_starter")) or not spec.submodule_search_locations:
        raise ApplianceError("The starter model is missing. Install Appliance again, which brings it.")
    return Path(next(iter(spec.submodule_search_locations)), _NAME)
