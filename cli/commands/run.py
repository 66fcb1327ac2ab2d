from collections.abc import Sequence
from functools import partial

from ...flows.runtime.interruption import interruptible
from ...schemas.settings import Settings
from ..logs import start_logging
from ..progress import show_progress


def run(settings: Settings, signals: Sequence[Settings] = ()) -> None:
    logs = partial(start_logging, settings.log_format, timestamps=not settings.drain)
    logs()
    with interruptible() as interruption, show_progress(settings.log_format) as report:
        from ...flows.runtime.memory import keep_pandas_out

        keep_pandas_out()
        from ...flows.service import run
        from ..summary import summarise_all

        progress = run(settings, interruption, signals=signals, report=report, start_logging=logs)
    if progress:
        summarise_all(settings, signals)
