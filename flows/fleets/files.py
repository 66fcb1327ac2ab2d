"""Turns the device and link tables into a topology for each signal."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from ...connectors.fleet.devices import read_devices
from ...connectors.fleet.links import read_links
from ...sampler.fleet.neighbourhoods import Neighbourhoods
from ...sampler.fleet.topology import Topology, build_topology
from ...sampler.moving.linking import starting_fleet
from ...sampler.rules.checks import check_rule
from ...schemas.sampling import TopologySettings
from ...schemas.settings import ReplaySettings


def read_topology(settings: ReplaySettings) -> Topology:
    return link_devices(read_devices(settings.devices, settings) if settings.devices else None, settings)


def link_for_each(
    devices: pa.Table | None, signals: Sequence[ReplaySettings], remembered: Mapping[int, Neighbourhoods] | None = None
) -> list[Topology]:
    """Signals with the same settings of the links share one topology. `remembered` goes by --neighbours."""
    keys = [settings.model_dump_json(include=set(TopologySettings.model_fields)) for settings in signals]
    linked: dict[str, Topology] = {}
    for key, settings in zip(keys, signals, strict=True):
        if key in linked and not settings.moves:
            check_rule(linked[key], settings)
        else:
            linked[key] = link_devices(devices, settings, remembered[settings.neighbours] if remembered else None)
    return [linked[key] for key in keys]


def link_devices(devices: pa.Table | None, settings: ReplaySettings, known: Neighbourhoods | None = None) -> Topology:
    if settings.moves or devices is None:
        return starting_fleet(devices, settings)
    links = read_links(settings.links, devices, settings) if settings.links else None
    topology = build_topology(devices, links, settings, known)
    # Refuses a metric or strength that cannot work on this fleet, before any step depends on it.
    check_rule(topology, settings)
    return topology
