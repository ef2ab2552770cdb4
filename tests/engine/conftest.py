from contextlib import closing

import pytest

from appliance.engine.llama.gpu.devices import worker_devices
from tests.engine.rig import KINDS, Rig
from tests.support.hosts.lent_cpu import CountingRelay, lent_cpu

# Gemma's window is long, which makes its tests slow.
PARAMS = [pytest.param(kind, marks=[pytest.mark.thorough] * (kind == "window")) for kind in KINDS]


@pytest.fixture(scope="package", params=PARAMS)
def rig(request):
    rig = Rig(request.param)
    yield rig
    rig.model.close()


@pytest.fixture(scope="package")
def relay():
    with lent_cpu() as endpoint, closing(CountingRelay(endpoint)) as relay:
        yield relay


@pytest.fixture(scope="package")
def lent_card(relay):
    """A device that is not the host. llama.cpp treats it as it does a card."""
    return worker_devices(relay.endpoint)[0]


@pytest.fixture(params=["CPU", "card"])
def card(request):
    return request.getfixturevalue("lent_card") if request.param == "card" else None
