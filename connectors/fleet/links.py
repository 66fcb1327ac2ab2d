"""Reads a link table."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...sampler.fleet.lookup import IdIndex
from ...sampler.readings.buffers import take
from ...sampler.readings.notes import say_once
from ...schemas.conventions import Refusal, quoted, sentence
from ...schemas.inputs import TextSettings
from ..formats.roles import Role, listed, recognised
from ..formats.tables.delimited import DelimitedTable
from .listings import ids_in, open_listing, read_whole

_ENDS = (
    Role("first end", "", ("a", "from source src fromid sourceid devicea device1 ida id1 nodea node1 u")),
    Role("second end", "", ("b", "to target dst toid targetid deviceb device2 idb id2 nodeb node2 v")),
)


def read_links(path: Path, devices: pa.Table, settings: TextSettings | None = None) -> pa.Table:
    """The columns a and b, spelled as in the device table: every id is a device's, but links may repeat."""
    known = devices["device_id"].combine_chunks().cast(pa.string())

    def devices_among(names: Sequence[str]) -> int:
        return sum(known.index(name.strip()).as_py() >= 0 for name in names[:2])

    def score(names: Sequence[str]) -> int:
        # Where devices are called a and b, a row that says so is no likelier a header than any other.
        return 2 if recognised(_ENDS, names) == 2 and devices_among(names) < 2 else 0

    with open_listing(path, score, settings or TextSettings()) as (table, _):
        try:
            ends = [number for role in _ENDS if (number := role.find(table.names)) is not None]
        except Refusal as refusal:
            raise sentence(table.header_place, refusal) from None
        if isinstance(table, DelimitedTable) and devices_among(table.names) == 2:
            table.header_may_be_data()
        if len(ends) < 2:
            if isinstance(table, DelimitedTable) and len(table.names) > 1 and devices_among(table.names):
                table.header_is_a_row()
            elif len(table.names) != 2:
                raise sentence(table.header_place, f"a link table has the columns a and b, not {listed(table.names)}")
            ends = [0, 1]
        listing = read_whole(table, ends)
    if not len(listing):
        say_once(f"{path} lists no links, so each device is a region of its own.", level=logging.WARNING)
    a, b = (ids_in(listing, number) for number in ends)
    places = IdIndex(known).match_ends(a, b)
    a_is_known, b_is_known = (found >= 0 for found in places)
    unknown = np.flatnonzero(~(a_is_known & b_is_known))
    if len(unknown):
        stranger = (b if a_is_known[unknown[0]] else a)[unknown[0]].as_py()
        more = f", and {len(unknown) - 1:,} more rows have such an id" if len(unknown) > 1 else ""
        raise listing.error(unknown[0], f"{quoted(stranger)} is not in the device table{more}")
    return pa.table({"a": take(known, places[0]), "b": take(known, places[1])})
