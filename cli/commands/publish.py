import logging
import math
import signal
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, starmap
from typing import Annotated, Any

import typer
from pydantic import Field

from ...schemas.broker import BrokerSettings
from ...schemas.errors import InputError, SpacefluidError
from ...schemas.group import Shown
from ...schemas.inputs import InputSettings
from ...schemas.words import counted
from ..logs import printable
from ..options import Partitions
from ..progress import show_progress

_EXAMPLES = 5

_log = logging.getLogger(__name__)


class PublishSettings(InputSettings, BrokerSettings):
    lat_field: Annotated[str | None, Shown("FIELD")] = Field(
        default=None, description="With --positions, the column of each reading's latitude."
    )
    lon_field: Annotated[str | None, Shown("FIELD")] = Field(default=None, description="And that of its longitude.")


class _Tally:
    """What became of the files' rows."""

    def __init__(self) -> None:
        self.good = self.filtered = 0
        self.rejected: Counter[str] = Counter()
        self.examples: list[str] = []

    def count(self, batches: Iterator[list[Any]], layout: Any) -> Iterator[tuple[Any, Any, Any]]:
        for by_signal in batches:
            # One signal's rows are filtered out by another.
            self.filtered += by_signal[0].filtered if len(by_signal) == 1 else 0
            for number, decoded in enumerate(by_signal):
                self.good += len(decoded.time)
                self.rejected.update(decoded.rejects["reason"].to_pylist())
                for reject in decoded.rejects[: _EXAMPLES - len(self.examples)].to_pylist():
                    self.examples.append(f"{reject['origin']}: {reject['detail']}".replace("\n", r"\n"))
                yield layout.rows(number, decoded)


def publish(
    readings: Annotated[list[str], typer.Argument(metavar="READINGS...", help="Files of readings, or a glob.")],
    settings: PublishSettings,
    signals: Sequence[PublishSettings] = (),
    partitions: Partitions = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="X", help="Play at X times the recorded pace. Default: as fast as Kafka takes it."),
    ] = None,
) -> None:
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"--speed is {speed:g}, but it must be above 0; without it, nothing is waited for.")

    from ...connectors.files.readings import read_signals
    from ...connectors.files.time_order import in_time_order
    from ...connectors.io.files import expand
    from ...connectors.kafka.client import open_client
    from ...connectors.kafka.publisher import Layout, send_readings

    paths, client, tally, sent = expand(readings), open_client(settings), _Tally(), 0
    layout = Layout(settings, signals)
    client.check()
    # So that the sort's temporary folder is removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with show_progress() as report, closing(client.producer()) as producer:
            decoded = read_signals(paths, layout.signals, lambda share: report("Reading", share, 1))
            ordered = starmap(layout.messages, in_time_order(tally.count(decoded, layout)))
            # Reads every file, so that a wrong one is refused before the topic is made.
            first = next(ordered, None)
            if tally.rejected and not tally.good:
                raise InputError(f"None of {tally.rejected.total():,} rows could be read. {tally.examples[0]}")
            found = client.ensure_topic(settings.topic, partitions)
            if partitions not in (None, found):
                _log.warning(
                    "%s exists and keeps its %d partitions, whatever --partitions says.", settings.topic, found
                )
            for sent in send_readings(producer, settings.topic, chain([first] if first else [], ordered), speed):
                report("Sending", sent, tally.good)
    except KeyboardInterrupt:
        raise SpacefluidError(f"Stopped after about {sent:,} readings; a new start sends them all again.") from None

    print(f"Sent {sent:,} readings to {settings.topic}, which has {counted(found, 'partition')}.")
    if tally.filtered:
        print(f"Filtered out on request: {tally.filtered:,}.")
    if tally.rejected:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in tally.rejected.most_common())
        print(f"Not sent, because they could not be read: {reasons}. The first:")
        print(printable("\n".join(f"  {example}" for example in tally.examples)))
