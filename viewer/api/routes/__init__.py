"""The public routes, a file for each."""

from .daily import daily
from .devices import devices
from .episodes import episodes
from .estimate import estimate
from .health import health
from .regions import regions
from .signals import signals
from .values import values

ROUTES = (signals, devices, values, daily, regions, episodes, health, estimate)
