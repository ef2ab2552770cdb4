import pytest

from tests.engine.rig import KINDS, Rig

# Gemma's window is long, which makes its tests slow.
PARAMS = [pytest.param(kind, marks=[pytest.mark.thorough] * (kind == "window")) for kind in KINDS]


@pytest.fixture(scope="package", params=PARAMS)
def rig(request):
    rig = Rig(request.param)
    yield rig
    rig.model.close()
