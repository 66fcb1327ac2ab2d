import logging
import sys

import pytest

from spacefluid.sampler.readings import convert as columns
from spacefluid.sampler.readings.notes import forget_notes


@pytest.fixture
def said(caplog, monkeypatch):
    """What was logged about the input."""
    forget_notes()
    monkeypatch.setattr(logging.getLogger("spacefluid"), "propagate", True)
    caplog.set_level(logging.INFO, "spacefluid")
    return caplog


@pytest.fixture(params=[1, sys.maxsize], ids=["columns", "singly"])
def either_path(request, monkeypatch):
    """Even a few cells go through the kernels, or even many through `Reading`."""
    monkeypatch.setattr(columns, "FEW", request.param)
