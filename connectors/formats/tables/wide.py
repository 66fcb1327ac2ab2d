"""Wide tables, which have a column for each device, or a group of columns under each device's name."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import pyarrow as pa

from ....sampler.readings.batches import Cells
from ....sampler.readings.buffers import as_strings, take
from ....sampler.readings.values.units import unit_of
from ....schemas.conventions import Refusal, quoted
from ....schemas.limits import ID_CHARACTERS
from ..roles import ID, Role, listed
from .layout import is_number_or_time

_MOST_CELLS = 2**18
_MOST_HEADER_ROWS = 8
_ABOUT_A_VALUE = re.compile(r"(?:.*[ _])?(?:status|flags?|units?|quality|qc|qa|validity|valid)", re.IGNORECASE)
_MEASURED = re.compile(r"[<≤]?\s?[-+]?[\d.,]{0,30}\d\s?(\D.{0,39})?")
_SITE = re.compile(r"(?:site|station|sensor|device|location)[ _]?(?:name|id|code)?:?", re.IGNORECASE)

Row = list[str]


def looks_wide(names: Row, sample: list[Row], time: list[int], others: list[int]) -> bool:
    """Times seldom repeat, no other column is one of words, and none is a logger's count of its records."""
    if len(others) < 2 or len({tuple(row[number] for number in time) for row in sample}) < 0.9 * len(sample):
        return False
    for number in others:
        cells = [row[number] for row in sample if row[number].strip().lower() not in ("", "nan", "na", "null", "-")]
        if len(cells) >= min(2, len(sample) or 2) and not any(map(_is_a_value, cells)):
            return False
    return not any(names[number].lower() in ("record", "#") for number in others)


def _is_a_value(cell: str) -> bool:
    found = _MEASURED.fullmatch(cell.strip())
    return is_number_or_time(cell) or bool(found and (not found[1] or unit_of(found[1])))


def sites_and_signals(
    names: Row, above: Sequence[Row], units: Sequence[Row], time: list[int], others: list[int], value: Role
) -> tuple[Row, Row] | None:
    """Each column's device and signal, where the header takes two rows. A device's name holds until the next."""
    own = [names[number] for number in others]
    if not own or not any(own):
        return None
    padded = [
        (row + [""] * len(names))[: len(names)] for row in above[-_MOST_HEADER_ROWS:] if not any(row[len(names) :])
    ]
    padded = [row for row in padded if row[others[0]] or sum(bool(row[number]) for number in others) > 1]
    labelled = [row for row in padded if any(_SITE.fullmatch(row[n]) or ID.candidates([row[n]]) for n in time)]
    bare = [row for row in padded if not any(row[number] for number in time)]
    repeats = len(set(filter(None, own))) < sum(map(bool, own))
    # "Station,Lugano" above one logger's signals is a note, and says nothing of columns.
    spread = [row for row in labelled if sum(bool(row[number]) for number in others) > 1]
    if uppers := spread or ((labelled or bare) if repeats else bare if value.given else []):
        if len(uppers) > 1 and not labelled:
            shown = " or ".join(quoted(next(filter(None, row))) for row in uppers)
            raise Refusal(
                "malformed", f"the row of devices could be that of {shown}; write Site in its first cell", True
            )
        upper, lower = uppers[0], names
    elif units and (repeats or not all(own)) and all(units[0][number] for number in others):
        upper, lower = names, units[0][: len(names)]
    else:
        return None
    upper = list(accumulate((cell * (n in others) for n, cell in enumerate(upper)), lambda last, cell: cell or last))
    is_upside_down = value.given and value.candidates(upper) and not value.candidates(lower)
    return (lower, upper) if is_upside_down else (upper, lower)


def signals_in(row: Row, columns: list[int]) -> list[str]:
    return list(
        dict.fromkeys(row[number] for number in columns if row[number] and not _ABOUT_A_VALUE.fullmatch(row[number]))
    )


def device_columns(header: tuple[Row, Row | None], sample: list[Row], others: list[int], value: Role) -> dict[int, str]:
    """The column of each device. The header gives each column's device, and its signal if it has two rows."""
    ids, signals = header
    columns = [number for number in others if ids[number]]
    if signals is None and value.given:
        raise Refusal("malformed", "--value-field picks a signal under each device's name, but the header has one row")
    if signals is None:
        counts = Counter(ids)
        columns = [
            number
            for number in columns
            if not _ABOUT_A_VALUE.fullmatch(ids[number])
            or (counts[ids[number]] == 1 and any(is_number_or_time(row[number]) for row in sample))
        ]
    elif value.given:
        if not (columns := [number for number in value.candidates(signals) if number in columns]):
            raise value.absence(list(dict.fromkeys(signals[number] for number in others)))
    else:
        kinds = signals_in(signals, columns)
        columns = [number for number in columns if signals[number] in kinds]
        if len(kinds) > 1:
            raise Refusal(
                "malformed", f"the devices have the signals {listed(kinds)}; pick one with --value-field", True
            )
    if not columns:
        raise Refusal("malformed", "a wide table has a column for each device, and here is none")
    if max(len(ids[number]) for number in columns) > ID_CHARACTERS:
        raise Refusal("too_large", f"a device's column has a name of over {ID_CHARACTERS} characters")
    device, count = Counter(ids[number] for number in columns).most_common(1)[0]
    if count > 1:
        raise Refusal(
            "malformed", f"the device {quoted(device)} has {count} columns of values; rename all but one", True
        )
    return {number: ids[number] for number in columns}


def lengthen(rows: Cells, roles: list[str], labels: dict[int, str], label: str = "device_id") -> Iterator[Cells]:
    """A row for each cell of the labelled columns, which `rows` has by number beside those of the other `roles`.

    A column's label is its device, or whatever other role `label` names.
    """
    rows = rows.without(rows.decorative(np.arange(len(rows))))
    ids = pa.array(labels.values(), pa.string())
    if rows.faults:
        broken = rows.without(np.delete(np.arange(len(rows)), list(rows.faults)))
        yield replace(broken, columns=dict.fromkeys((*roles, label, "value"), pa.nulls(len(broken), pa.string())))
        rows = rows.without(np.array(list(rows.faults)))
    step = max(1, _MOST_CELLS // len(ids))
    for start in range(0, len(rows), step):
        count = min(step, len(rows) - start)
        row, device = np.divmod(np.arange(count * len(ids)), len(ids))
        values = pa.concat_arrays([as_strings(rows.columns[number].slice(start, count)) for number in labels])
        columns = {role: take(rows.columns[role], start + row) for role in roles}
        columns |= {label: take(ids, device), "value": take(values, device * count + row)}
        # A whole line for each empty cell of it would make `rejects` far larger than the file.
        source = [columns[role] for role in dict.fromkeys(("device_id", "time", label, "value")) if role in columns]
        yield Cells(columns, replace(rows.origins.take(start + row), source=source, slots=np.arange(len(row))))
