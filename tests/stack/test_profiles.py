"""The Compose file's profile `mqtt`, with its own command and configuration, run outside containers."""

import shlex
from pathlib import Path

import yaml
from support.mqtt import BridgeProcess, Mosquitto, Reader

ROOT = Path(__file__).parents[2]


def test_the_mqtt_profile_keeps_more_than_mosquitto_s_default_queue_across_a_restart(tmp_path, broker, topic):
    server = Mosquitto(tmp_path)
    shipped = (ROOT / "deploy" / "mosquitto.conf").read_text().replace("/mosquitto/data", str(tmp_path))
    as_user = (tmp_path / "mosquitto.conf").read_text().partition("\n")[0]
    (tmp_path / "mosquitto.conf").write_text(f"{as_user}\n{shipped.replace('1883', f'{server.port} 127.0.0.1')}")
    command = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["bridge"]["command"]
    flags = shlex.split(command.replace("kafka:9092", broker.address).replace("readings", topic))[2:]
    with server, BridgeProcess(tmp_path, server.url, broker.address, topic) as bridge:
        bridge.start(*flags).stop()
        server.publish((f"sensors/d{number}", "1") for number in range(2500))
        server.stop()
        server.start()
        bridge.start(*flags)
        with Reader(broker.address, topic) as reader:
            bridge.wait(lambda: len(set(reader.records())) == 2500)
