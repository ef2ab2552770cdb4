from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MAX_MODULES = 15


def test_no_folder_is_a_heap_of_modules():
    modules = (
        path for top in ("appliance", "tui", "packaging", "tests") for path in (ROOT / top).rglob("*.py")
    )
    counts = Counter(path.parent for path in modules if path.name != "__init__.py")
    assert counts[ROOT / "appliance"]
    assert {folder: count for folder, count in counts.items() if count > MAX_MODULES} == {}
