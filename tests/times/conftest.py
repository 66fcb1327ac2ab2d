import json
import logging
import pickle
import sys
import warnings

import pytest
from support.inputs import records

from spacefluid.connectors.files.readings import read_readings
from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.sampler.readings import convert
from spacefluid.sampler.readings.frames import decode_frame
from spacefluid.sampler.readings.notes import forget_notes
from spacefluid.sampler.readings.values.resolver import Resolver
from spacefluid.schemas.inputs import InputSettings
from spacefluid.schemas.sampling import TickSettings

COLUMNS = ("device_id", "time", "value")


class _Settings(TickSettings, InputSettings):
    pass


@pytest.fixture
def said(caplog, monkeypatch):
    forget_notes()
    monkeypatch.setattr(logging.getLogger("spacefluid"), "propagate", True)
    caplog.set_level(logging.WARNING, "spacefluid")
    return caplog


def _from_a_file(rows, settings, folder):
    (file := folder / "readings.csv").write_text("\n".join(";".join(map(str, row)) for row in [COLUMNS, *rows]))
    return list(read_readings([file], settings))


def _from_a_stream(rows, settings, _):
    """It is stopped and resumed after each message."""
    decoder, state, batches = MessageDecoder(settings), None, []
    for row in rows:
        resolver = Resolver(settings, state and pickle.loads(state))
        message = json.dumps(dict(zip(COLUMNS, row, strict=True))).encode()
        batches.append(resolver.resolve(decoder.decode(records([message]))))
        state = pickle.dumps(resolver.state())
    return batches


def _from_a_frame(rows, settings, _):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decoded = decode_frame(dict(zip(COLUMNS, map(list, zip(*rows, strict=True)), strict=True)), settings)
    for warning in caught:
        logging.getLogger("spacefluid").warning("%s", warning.message)
    return [decoded]


@pytest.fixture(params=[_from_a_file, _from_a_stream, _from_a_frame], ids=["file", "stream", "frame"])
def decoded(request, tmp_path, monkeypatch, said):
    """Decodes rows of (device, time, value). Files go through the column kernels, however short they are."""
    monkeypatch.setattr(convert, "FEW", 1 if request.param is _from_a_file else sys.maxsize)
    return lambda rows, **settings: request.param(rows, _Settings(**{"tick": "1h"} | settings), tmp_path)
