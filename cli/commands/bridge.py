import logging
from importlib.util import find_spec
from typing import Annotated

import typer

from ...connectors.mqtt.settings import BridgeSettings, parse_address
from ...flows.runtime.interruption import interruptible
from ...schemas.errors import InputError
from ..logs import start_logging
from ..options import Partitions


def bridge(
    url: Annotated[str, typer.Argument(metavar="URL", help="mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.")],
    settings: BridgeSettings,
    partitions: Partitions = None,
) -> None:
    start_logging(settings.log_format, timestamps=True)
    address = parse_address(url)
    if not find_spec("paho"):
        raise InputError("bridge needs the extra mqtt, which is not installed: pip install 'paho-mqtt>=2.2'.")

    with interruptible() as interruption:
        from ...connectors.kafka.client import open_client
        from ...connectors.mqtt.bridge import Bridge

        kafka = open_client(settings)
        running = Bridge(address, settings, kafka)
        kafka.check()
        kafka.ensure_topic(settings.topic, partitions)
        running.run(lambda: bool(interruption))
    logging.getLogger(__name__).info("Stopped after forwarding %s messages.", f"{running.forwarded:,}")
