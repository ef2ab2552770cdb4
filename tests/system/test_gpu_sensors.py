"""No test machine has a GPU: NVIDIA's own bindings call a stand-in for its library, and sysfs is a folder."""

import ctypes
import subprocess

import pynvml
import pytest

from appliance.engine.llama.drivers import cards
from appliance.engine.llama.drivers.cards import Card
from appliance.engine.llama.drivers.device import Device
from appliance.system.gpu import sensors
from appliance.system.gpu.sensors import GpuSensors, memory_bandwidth, read_sensors
from appliance.system.gpu.video_memory import used_by_all

# An older driver, whose second card tells only its name. 3 is NVML_ERROR_NOT_SUPPORTED.
NVML = """
#include <string.h>
#define GIVE(value) { *out = value; return card == 1 ? 0 : 3; }
extern "C" {
int nvmlInitWithFlags(unsigned) { return 0; }
int nvmlDeviceGetCount_v2(unsigned* out) { *out = 2; return 0; }
int nvmlDeviceGetHandleByIndex_v2(unsigned at, long* out) { *out = at + 1; return 0; }
int nvmlDeviceGetName(long card, char* out, unsigned) { strcpy(out, card == 1 ? "RTX" : "Old"); return 0; }
int nvmlDeviceGetUtilizationRates(long card, unsigned* out) GIVE(87)
int nvmlDeviceGetTemperature(long card, unsigned, unsigned* out) GIVE(71)
int nvmlDeviceGetPowerUsage(long card, unsigned* out) GIVE(182500)
int nvmlDeviceGetMaxClockInfo(long card, unsigned, unsigned* out) GIVE(10500)
int nvmlDeviceGetMemoryBusWidth(long card, unsigned* out) GIVE(192)
int nvmlSystemGetDriverVersion(char* out, unsigned) { strcpy(out, "580.95"); return 0; }
int nvmlDeviceGetHandleByPciBusId_v2(char* bus, long* out) { *out = 1; return !!strcmp(bus, "0000:01:00.0"); }
int nvmlDeviceGetMemoryInfo_v2(long, long* out) { out[4] = 9L << 30; return 0; }
}
"""


@pytest.fixture(autouse=True)
def no_cards(tmp_path, monkeypatch):
    monkeypatch.setattr(sensors, "_DRM", tmp_path)
    monkeypatch.setattr(pynvml, "nvmlLib", None)
    monkeypatch.setattr(pynvml, "_nvmlGetFunctionPointer_cache", {})
    monkeypatch.setattr(pynvml, "CDLL", lambda _name: ctypes.CDLL(str(tmp_path / "nvml.so")))
    sensors._nvidia_cards.cache_clear()
    yield
    sensors._nvidia_cards.cache_clear()


@pytest.mark.wine
def test_without_a_driver_there_are_no_readings():
    assert (read_sensors(), memory_bandwidth("RTX")) == ([], None)


@pytest.mark.posix
def test_nvidia(tmp_path, monkeypatch):
    command = ["c++", "-shared", "-fPIC", "-xc++", "-", "-o", tmp_path / "nvml.so"]
    subprocess.run(command, input=NVML, text=True, check=True)
    assert read_sensors() == [GpuSensors("RTX", 87, 71, 182.5), GpuSensors("Old", None, None, None)]
    assert [memory_bandwidth(name) for name in ("RTX", "Old", "Radeon")] == [504e9, None, None]
    assert sensors.nvidia_driver() == "580.95"

    # A game holds 9 GB, while the back end says that its process may have 11.
    monkeypatch.setattr(cards, "memory", lambda _: (11 << 30, 12 << 30))
    played_on, other = (Card("", "", "gpu", "Vulkan", 12 << 30, f"0000:0{at}:00.0") for at in (1, 2))
    assert [Device.of(card, 1).memory()[0] >> 30 for card in (played_on, other)] == [3, 11]


@pytest.mark.posix
def test_what_all_programs_hold_of_an_amd_card(tmp_path):
    (device := tmp_path / "0000:03:00.0").mkdir()
    (device / "mem_info_vram_used").write_text("2056237056\n")
    (tmp_path / "card1").mkdir()
    (tmp_path / "card1/device").symlink_to(device)
    assert [used_by_all(bus, None) for bus in ("0000:03:00.0", "0000:04:00.0", "")] == [
        2056237056,
        None,
        None,
    ]


@pytest.mark.windows
def test_an_adapter_that_windows_does_not_count_has_no_figure():
    assert used_by_all("", 0x7FFFFFFF_FFFFFFFF) is None


def test_amd(tmp_path):
    files = {
        "card0/device/gpu_busy_percent": "42\n",
        "card0/device/hwmon/hwmon3/temp1_input": "65000\n",
        "card0/device/hwmon/hwmon3/power1_average": "",
        "card0/device/hwmon/hwmon3/power1_input": "210000000\n",
        "card1/device/gpu_busy_percent": "0\n",
        "card2/device/vendor": "0x8086\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert read_sensors() == [GpuSensors("AMD card0", 42, 65, 210), GpuSensors("AMD card1", 0, None, None)]
