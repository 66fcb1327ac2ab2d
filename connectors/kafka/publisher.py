"""Sends recorded readings to a topic: keyed by device, in time order and with times unchanged."""

import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Decoded
from ...sampler.readings.places import COORDINATES
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings, split_condition
from ...schemas.tables import TIME
from ...schemas.times import SECOND
from .json_columns import json_objects, pc
from .producer import Producer

_MESSAGES_AT_ONCE = 20_000
_LONGEST_SLEEP = 0.5


class Messages(NamedTuple):
    ids: pa.Array
    times: np.ndarray
    texts: pa.Array
    # How many readings each holds.
    counts: np.ndarray


class Layout:
    """Which fields the messages have. A device's signals of one time share a message, if they share their conditions.

    `run` needs the signals' tables to tell them apart, so their values stay under their own fields, and are neither
    scaled nor screened here. A lone signal is sent as `value`, as it was understood.
    """

    def __init__(self, settings: InputSettings, signals: Sequence[InputSettings]) -> None:
        if any(signal.value_part for signal in signals):
            raise InputError("publish sends plain numbers, which a signal with a value_part could not read.")
        if any(signal.formula for signal in signals):
            raise InputError("publish sends one number a signal, which a signal with a formula could not read.")
        unjudged = {"scale": 1.0, "valid": None, "missing": ()}
        wanted = {
            (signal.where, signal.value_field or "value"): signal.model_copy(update=unjudged) for signal in signals
        }
        self.signals = list(wanted.values()) or [settings]
        self._fields = list(wanted) or [((), "value")]
        self._kinds = list(dict.fromkeys(where for where, _ in self._fields))
        self._has_fixes = np.zeros(len(COORDINATES), bool)
        self._has_places = settings.positions != "fixed"

    def rows(self, number: int, decoded: Decoded) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        """To be sorted: ids, times, and for each reading its value, its signal's number and its place."""
        if len(self.signals) == 1 and not self._has_places:
            return decoded.device_id, decoded.time, decoded.value
        cells = np.full((len(decoded), 2 + len(COORDINATES) * self._has_places), np.nan)
        cells[:, 0], cells[:, 1] = decoded.value, number
        if decoded.places is not None:
            cells[:, 2:] = decoded.places
            self._has_fixes |= ~np.isnan(decoded.places).all(axis=0)
        return decoded.device_id, decoded.time, cells

    def messages(self, ids: pa.Array, times: np.ndarray, cells: np.ndarray) -> Messages:
        """Takes rows in the order of time, and then of device."""
        if cells.ndim == 1:
            texts = self._texts(self._kinds[0], ids, times, cells[:, None], np.empty((len(cells), 0)))
            return Messages(ids, times, texts, np.ones(len(cells), int))
        signals = cells[:, 1].astype(np.intp)
        kinds = np.array([self._kinds.index(where) for where, _ in self._fields])[signals]
        is_new = (np.diff(times) != 0) | pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False)
        moments = np.append(0, np.cumsum(is_new))
        # A signal that repeats at one moment goes on in a further message.
        repeats = _earlier_equals(moments * len(self._fields) + signals)
        keys = (moments * len(self._kinds) + kinds) * (repeats.max() + 1) + repeats
        _, firsts, message, counts = np.unique(keys, True, True, True)
        values = np.full((len(firsts), len(self._fields)), np.nan)
        values[message, signals] = cells[:, 0]
        ids, times, places = ids.take(firsts), times[firsts], cells[firsts, 2:]
        groups = [np.flatnonzero(kinds[firsts] == kind) for kind in range(len(self._kinds))]
        texts = [
            self._texts(where, ids.take(rows), times[rows], values[rows], places[rows])
            for where, rows in zip(self._kinds, groups, strict=True)
        ]
        return Messages(ids, times, pa.concat_arrays(texts).take(np.argsort(np.concatenate(groups))), counts)

    def _texts(
        self, where: tuple[str, ...], ids: pa.Array, times: np.ndarray, values: np.ndarray, places: np.ndarray
    ) -> pa.Array:
        columns = {"device_id": ids, "time": pa.array(times, TIME)}
        for field, wanted in map(split_condition, where):
            columns.setdefault(field, pa.repeat(wanted, len(ids)))
        columns |= {field: values[:, at] for at, (own, field) in enumerate(self._fields) if own == where}
        columns |= {COORDINATES[at]: places[:, at] for at in np.flatnonzero(self._has_fixes)}
        return json_objects(pa.table(columns))


def _earlier_equals(keys: np.ndarray) -> np.ndarray:
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), np.intp)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def send_readings(producer: Producer, topic: str, batches: Iterable[Messages], speed: float | None) -> Iterator[int]:
    """Yields how many readings have been sent so far.

    With a speed, that many seconds of the readings' time pass in one of ours. All is acknowledged by the end.
    """
    sent, origin = 0, None
    for ids, times, texts, counts in batches:
        start = 0
        while start < len(times):
            stop = min(start + _MESSAGES_AT_ONCE, len(times))
            if speed is not None:
                origin = origin or (int(times[0]), time.monotonic())
                due = origin[1] + (times[start:stop] - origin[0]) / SECOND / speed
                stop = start + int(np.searchsorted(due, time.monotonic(), side="right"))
                if stop == start:
                    producer.flush()
                    time.sleep(min(max(due[0] - time.monotonic(), 0), _LONGEST_SLEEP))
            rows = slice(start, stop)
            if stop > start:
                producer.send(topic, ids[rows], texts[rows])
            sent, start = sent + int(counts[rows].sum()), stop
            yield sent
    producer.flush()
