"""Home Assistant's real Assist API over simulated devices. It runs in Home Assistant's own Python.

Each line on standard input describes a home and some calls. The home is built afresh, the calls are made, and
a line answers with the prompt, the tools, each call's result, and the states before and after.
"""

import asyncio
import functools
import importlib
import json
import operator
import sys

import probatio
from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.components import (
    binary_sensor,
    cover,
    fan,
    light,
    lock,
    media_player,
    sensor,
    todo,
    vacuum,
    valve,
)
from homeassistant.components.homeassistant.exposed_entities import async_expose_entity
from homeassistant.exceptions import HomeAssistantError
from homeassistant.helpers import area_registry, entity_component, entity_registry, llm
from homeassistant.helpers.json import json_dumps
from homeassistant.setup import async_setup_component


def setting(**values):
    async def action(self, **_):
        self.set(**values)

    return action


class Device:
    _attr_should_poll = False

    def set(self, **values):
        for name, value in values.items():
            setattr(self, f"_attr_{name}", value)
        if self.hass:
            self.async_write_ha_state()

    def begin(self, state, attributes):
        self.set(is_on=state in ("on", True))


class Light(Device, light.LightEntity):
    async_turn_off = setting(is_on=False)

    def begin(self, state, attributes):
        super().begin(state, attributes)
        (mode,) = modes = set(map(light.ColorMode, attributes["supported_color_modes"]))
        self.set(supported_color_modes=modes, color_mode=mode, brightness=attributes.get("brightness"))

    async def async_turn_on(self, **asked):
        self.set(is_on=True, brightness=asked.get("brightness", self.brightness))


class Cover(Device, cover.CoverEntity):
    async_open_cover = setting(is_closed=False, current_cover_position=100)
    async_close_cover = setting(is_closed=True, current_cover_position=0)

    def begin(self, state, attributes):
        self.set(is_closed=state != "open", current_cover_position=100 * (state == "open"))

    async def async_set_cover_position(self, position):
        self.set(is_closed=not position, current_cover_position=position)


class Valve(Device, valve.ValveEntity):
    _attr_reports_position = True

    def begin(self, state, attributes):
        self.set(current_valve_position=100 * (state == "open"))

    async def async_set_valve_position(self, position):
        self.set(current_valve_position=position)


class Lock(Device, lock.LockEntity):
    async_lock, async_unlock = setting(is_locked=True), setting(is_locked=False)

    def begin(self, state, attributes):
        self.set(is_locked=state == "locked")


class Vacuum(Device, vacuum.StateVacuumEntity):
    async_start = setting(activity=vacuum.VacuumActivity.CLEANING)
    async_return_to_base = setting(activity=vacuum.VacuumActivity.RETURNING)
    async_stop = async_pause = setting(activity=vacuum.VacuumActivity.IDLE)

    def begin(self, state, attributes):
        self.set(activity=vacuum.VacuumActivity("docked" if state == "off" else state))


class Fan(Device, fan.FanEntity):
    async_turn_off = setting(percentage=0)

    def begin(self, state, attributes):
        switches = fan.FanEntityFeature.TURN_ON | fan.FanEntityFeature.TURN_OFF
        self.set(percentage=100 * (state == "on"), supported_features=self.supported_features | switches)

    async def async_turn_on(self, percentage=None, preset_mode=None):
        self.set(percentage=percentage or 100)

    async def async_set_percentage(self, percentage):
        self.set(percentage=percentage)


class Player(Device, media_player.MediaPlayerEntity):
    async_media_play = async_turn_on = setting(state="playing")
    async_media_pause, async_turn_off = setting(state="paused"), setting(state="off")

    def begin(self, state, attributes):
        self.set(state=state, media_track=attributes.get("media_track", 1))
        self.set(volume_level=attributes.get("volume_level", 1.0))

    async def async_set_volume_level(self, volume):
        self.set(volume_level=volume)

    async def async_mute_volume(self, mute):
        self.set(volume_level=0.0 if mute else self.volume_level)  # which is what the set looks for

    async def async_media_next_track(self):
        self.set(media_track=self.media_track + 1)

    async def async_media_previous_track(self):
        self.set(media_track=self.media_track - 1)


class Todo(Device, todo.TodoListEntity):
    def begin(self, state, attributes):
        self.set(todo_items=[])

    async def async_create_todo_item(self, item):
        self.set(todo_items=[*self.todo_items, item])


class Sensor(Device, sensor.SensorEntity):
    def begin(self, state, attributes):
        self.set(native_value=state, native_unit_of_measurement=attributes["native_unit_of_measurement"])


class BinarySensor(Device, binary_sensor.BinarySensorEntity):
    pass


KINDS = {"light": Light, "cover": Cover, "valve": Valve, "lock": Lock, "vacuum": Vacuum, "fan": Fan}
KINDS |= {"media_player": Player, "todo": Todo, "sensor": Sensor, "binary_sensor": BinarySensor}


def constant(name):
    """Such as cover.CoverEntityFeature.OPEN"""
    domain, kind, member = name.split(".")
    return getattr(importlib.import_module(f"homeassistant.components.{domain}"), kind)[member]


async def add(hass, described, changes):
    domain = described["id"].partition(".")[0]
    attributes = described.get("attributes", {}) | changes.get("attributes", {})
    device = KINDS[domain]()
    device.entity_id = described["id"]
    device.set(name=described["name"], unique_id=described["id"])
    if features := attributes.get("supported_features"):
        device.set(supported_features=functools.reduce(operator.or_, map(constant, features)))
    if "device_class" in attributes:
        device.set(device_class=constant(attributes["device_class"]))
    device.begin(changes.get("state", described.get("state")), attributes)
    await hass.data[entity_component.DATA_INSTANCES][domain].async_add_entities([device])
    entity_registry.async_get(hass).async_update_entity(device.entity_id, area_id=described.get("area"))
    async_expose_entity(hass, "conversation", device.entity_id, True)
    return device


async def result_of(api, call):
    """As Home Assistant's integrations give it to a model."""
    try:
        result = await api.async_call_tool(llm.ToolInput(call["name"], call["arguments"]))
    except (HomeAssistantError, probatio.Invalid) as error:
        result = llm.ToolResult({"error": type(error).__name__, "error_text": str(error)}, error=True)
    return json_dumps({"data": result.data, "error": result.error})


async def answer(hass, home, setup, calls):
    def states():
        return {
            each.entity_id: {"state": each.state, **each.attributes} for each in hass.states.async_all(KINDS)
        }

    areas = [area_registry.async_get(hass).async_create(area["name"]) for area in home["areas"]]
    devices = [await add(hass, each, setup.get(each["id"], {})) for each in home["entities"]]
    await hass.async_block_till_done()
    api = await llm.async_get_api(
        hass, "assist", llm.LLMContext("test", core.Context(), "en", "conversation", None)
    )
    described = functools.partial(
        probatio.to_openapi, custom_serializer=api.custom_serializer, openapi_version="3.1.0"
    )
    tools = [
        {"name": t.name, "description": t.description, "parameters": described(t.parameters)}
        for t in api.tools
    ]
    found = {
        "prompt": f"{llm.DEFAULT_INSTRUCTIONS_PROMPT}\n{api.api_prompt}",
        "tools": tools,
        "before": states(),
    }
    found["results"] = [await result_of(api, call) for call in calls]
    await hass.async_block_till_done()
    found["after"] = states()
    for device in devices:
        entity_registry.async_get(hass).async_remove(device.entity_id)
    for area in areas:
        area_registry.async_get(hass).async_delete(area.id)
    await hass.async_block_till_done()
    return found


async def main(folder):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    for domain in ("homeassistant", "intent", "llm", *KINDS):
        assert await async_setup_component(hass, domain, {}), domain
    while line := await asyncio.to_thread(sys.stdin.readline):
        print(json_dumps(await answer(hass, **json.loads(line))), flush=True)
    await hass.async_stop(force=True)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
