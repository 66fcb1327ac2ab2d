"""JSON in which each device's id is a key, as in {"V12": [{"ts": 1709272800, "value": 31.5}]}."""

from typing import Any

from ....schemas.conventions import Refusal, quoted
from ....schemas.inputs import InputSettings
from ....schemas.reading import as_text
from ..roles import Role
from .cells import JsonCells
from .document import JsonFile
from .envelopes import inheriting, without
from .fields import arrays_of_objects
from .tables import A_TIME


class KeyedCells(JsonCells):
    def __init__(self, settings: InputSettings, roles: dict[str, Role], *, in_a_file: bool = False) -> None:
        roles = roles | {name: role.named("device_id") for name, role in roles.items() if name == "device_id"}
        super().__init__(settings, roles, in_a_file=in_a_file)
        self._shapes, self._is_nested = None, bool(settings.readings_field)
        self._shared = [
            role for name, role in roles.items() if name.startswith(("time", "where ", "zone ", "formula "))
        ]
        # The keys under which a bare time and a bare value are put.
        self._time, self._value = settings.time_field or "time", settings.value_field or "value"

    def readings_in(self, document: Any, array: int) -> list[Any] | None:
        devices = self._envelopes.inner(document) if self._is_nested and isinstance(document, dict) else document
        if not isinstance(devices, dict):
            raise Refusal("malformed", f"it is {quoted(as_text(devices))}, but --format keyed needs a JSON object")
        lone = [key for key, entry in devices.items() if not isinstance(entry, list | dict)]
        # Beside devices that have objects or arrays, a lone number or text is about them all.
        if len(lone) < len(devices):
            shared = {key: devices[key] for key in lone if devices[key] is not None}
        else:
            shared = {lone[n]: devices[lone[n]] for role in self._shared for n in role.candidates(lone)}
        readings = [
            reading | {"device_id": key} if isinstance(reading, dict) else reading
            for key, entry in devices.items()
            if key not in shared
            for reading in self._of_a_device(entry)
        ]
        return inheriting((without(document, devices) if self._is_nested else {}) | shared, readings)

    def _of_a_device(self, entry: Any) -> list[Any]:
        if isinstance(entry, list) and not _is_a_pair(entry):
            return list(map(self._one, entry))
        if not isinstance(entry, dict):
            return [self._one(entry)]
        if entry and all(map(A_TIME.fullmatch, entry)):
            items = (item if isinstance(item, dict) else {self._value: item} for item in entry.values())
            return [{self._time: time} | item for time, item in zip(entry, items, strict=True)]
        if "time" not in self._fields.roles or self._fields.could_be_in("time", entry):
            return [entry]
        if isinstance(series := entry.get(self._value), list):
            # An array for each signal, whose items have a `value`.
            items = map(self._one, series)
            return [{self._value: one.get("value")} | one if isinstance(one, dict) else one for one in items]
        if len(arrays := arrays_of_objects(entry)) == 1:
            return inheriting(without(entry, arrays[0]), arrays[0])
        # Firebase keeps a list as an object with made-up keys.
        if entry and all(isinstance(item, dict) and self._fields.could_be_in("time", item) for item in entry.values()):
            return list(entry.values())
        return [entry]

    def _one(self, item: Any) -> Any:
        if isinstance(item, dict):
            return item
        if not isinstance(item, list):
            return {self._value: item}
        if _is_a_pair(item):
            return {self._time: item[0], self._value: item[1]}
        return Refusal("malformed", "a device's reading is an object, a value, or a pair of a time and a value")


class KeyedFile(JsonFile):
    flags: tuple[str, ...] = ("keyed",)
    messages: Any = KeyedCells


def _is_a_pair(item: list[Any]) -> bool:
    return len(item) == 2 and bool(A_TIME.fullmatch(as_text(item[0])))
