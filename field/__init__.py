"""Statistical estimates in devices' gaps and between the devices. The tolerance guarantees nothing about them."""

from ..sampler.field.trials import Trial
from .tables import Estimates, estimate, estimate_grid, fill

__all__ = ["Estimates", "Trial", "estimate", "estimate_grid", "fill"]
