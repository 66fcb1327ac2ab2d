"""What the election's rule needs from the device table, on either engine."""

import math

import numpy as np
import pyarrow as pa

from ...schemas.errors import InputError
from ...schemas.sampling import METRICS, METRICS_WITH_LENGTH, STRENGTHS, RuleSettings
from ..fleet.topology import Topology, column_named, did_you_mean, require_places
from .custom import CustomMetric, CustomStrength

_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def check_rule(topology: Topology, settings: RuleSettings) -> None:
    """Raise InputError unless the metric and the strength can work on this fleet."""
    if settings.metric in METRICS_WITH_LENGTH:
        require_places(topology.devices.filter(np.diff(topology.starts) > 0), f"--metric {settings.metric}")
    elif settings.metric not in METRICS:
        CustomMetric(settings.metric)
    if settings.strength not in STRENGTHS and given_strengths(topology, settings) is None:
        CustomStrength(settings.strength)


def given_strengths(topology: Topology, settings: RuleSettings) -> np.ndarray | None:
    """Each device's strength, if the strength is a column of the device table."""
    name = settings.strength
    column = column_named(topology.devices, name)
    if name in STRENGTHS or (":" in name and column is None):
        return None
    if column is None:
        raise InputError(
            f"--strength: {name!r} is neither a built-in strength, a column of the device table nor "
            f"module:function{did_you_mean(name, [*STRENGTHS, *topology.devices.column_names[1:]])}"
        )
    try:
        strengths = column.cast(pa.float64(), safe=False).to_numpy().copy()
    except pa.ArrowException:
        strengths = np.array([_as_number(cell) for cell in column.to_pylist()])
    if len(bad := np.flatnonzero(~np.isfinite(strengths))):
        device, cell = topology.ids[int(bad[0])].as_py(), column[int(bad[0])].as_py()
        raise InputError(
            f"--strength: the {name} of device {device!r} is {'empty' if cell in (None, '') else repr(cell)}, "
            "but a strength is a finite number, true or false."
        )
    return strengths


def _as_number(cell: object) -> float:
    text = str(cell).strip().lower()
    try:
        return _TRUTHS[text] if text in _TRUTHS else float(text)
    except ValueError:
        return math.nan
