"""Audits the promise on stored history. It shares no code with the sampler, so a fault there cannot hide itself."""

from .findings import PROMISES, Breach, Findings
from .walk import audit

__all__ = ["PROMISES", "Breach", "Findings", "audit"]
