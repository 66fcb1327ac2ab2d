"""Turns an MQTT message into a Kafka record, whose key is the device's id and whose value is the payload as it came."""

import logging
import re

from ...sampler.readings.notes import say_once
from ...schemas.conventions import Refusal, quoted
from ...schemas.reading import id_as_text
from ..formats.json.fields import Fields, parse_json
from ..formats.roles import ID, VALUE
from .settings import MqttSettings, levels_of

# An id of this length is refused by any reader, and a longer key could make Kafka refuse the record.
_KEY_BYTES = 2048
_SHOWN_BYTES = 512


class Recorder:
    """No message is dropped here. One that cannot be a reading is passed on in a form that the service rejects."""

    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._filters = [_pattern(text) for text in settings.subscribe]
        # Fields wants a role for the value too. One that is named may be absent.
        roles = {"device_id": ID.named(settings.id_field), "value": VALUE.named("v")}
        self._fields = Fields(roles) if settings.id_field else None

    def record(self, topic: str, payload: bytes) -> tuple[bytes | None, bytes]:
        wildcards = next(filter(None, (pattern.fullmatch(topic) for pattern in self._filters)), None)
        if wildcards is None:
            _warn("stale", f"{quoted(topic)} comes from a filter of an earlier start; --unsubscribe FILTER ends that.")
        if len(payload) > self._settings.max_payload_bytes:
            note = f"{len(payload):,} bytes on {quoted(topic)} are more than --max-payload-bytes"
            _warn("large", f"{note}, so a note is forwarded in their place.")
            payload = f"{note}: ".encode() + payload[:_SHOWN_BYTES]
        try:
            device_id = self._id_in_payload(self._fields, payload) if self._fields else self._id_in(topic, wildcards)
        except Refusal as refusal:
            _warn("id", f"A message on {quoted(topic)} is forwarded with no key, because {refusal}.")
            return None, payload
        return device_id.encode(errors="replace")[:_KEY_BYTES], payload

    def _id_in(self, topic: str, wildcards: re.Match[str] | None) -> str:
        if level := self._settings.id_level:
            if level > len(levels := topic.split("/")):
                raise Refusal("malformed", f"its topic has no level {level}")
            return levels[level - 1]
        return "/".join(filter(None, wildcards.groups() if wildcards else ())) or topic

    @staticmethod
    def _id_in_payload(fields: Fields, payload: bytes) -> str:
        document = parse_json(payload)
        if isinstance(document, list) and document and isinstance(document[0], dict):
            document = document[0]
        if device_id := id_as_text(fields.pick(document)[0]):
            return device_id
        raise Refusal("malformed", "--id-field finds nothing in it")


def _pattern(topic_filter: str) -> re.Pattern[str]:
    """Each wildcard is a group. `a/#` matches `a` too."""
    levels = [{"+": "([^/]*)", "#": "(.*)"}.get(level) or re.escape(level) for level in levels_of(topic_filter)]
    return re.compile(re.sub(r"/\(\.\*\)$", "(?:/(.*))?", "/".join(levels)), re.DOTALL)


def _warn(about: str, warning: str) -> None:
    say_once(warning, about=f"mqtt {about}", level=logging.WARNING)
