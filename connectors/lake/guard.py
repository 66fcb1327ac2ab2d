"""Stands between pyiceberg and a catalog, so that no call hangs, and no commit is repeated or cleaned up after.

pyiceberg takes a conflict as proof that a commit failed, and then repeats the commit or deletes its manifests. But a
client or proxy that lost a reply sends the request again, and that conflicts with the very commit which it made. So
here every failure is one of unknown outcome, after which pyiceberg touches nothing, and the writer asks the table.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from pyiceberg.catalog import Catalog, load_catalog
from pyiceberg.exceptions import CommitFailedException, CommitStateUnknownException, ValidationException
from pyiceberg.table import CommitTableResponse, Table
from pyiceberg.table.refs import MAIN_BRANCH
from pyiceberg.table.update import AssertRefSnapshotId, RemoveSnapshotsUpdate, SetSnapshotRefUpdate

SILENCE_SECONDS = 30
_RETENTION = ("max_ref_age_ms", "max_snapshot_age_ms", "min_snapshots_to_keep")

_Result = TypeVar("_Result")
# Calls that were given up, and have not ended yet.
_abandoned: set[threading.Thread] = set()


class GuardedCatalog:
    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        self._catalog = _in_time(partial(_opened, name, settings))

    def __getattr__(self, name: str) -> Any:
        """What pyiceberg's tables ask of their catalog besides."""
        return getattr(self._catalog, name)

    def load_table(self, identifier: tuple[str, ...]) -> Table:
        return self._guarded(_in_time(partial(self._catalog.load_table, identifier)))

    def create_table(self, identifier: tuple[str, ...], schema: Any, properties: dict[str, str]) -> Table:
        return self._guarded(_in_time(partial(self._catalog.create_table, identifier, schema, properties=properties)))

    def create_namespace_if_not_exists(self, namespace: tuple[str, ...]) -> None:
        _in_time(partial(self._catalog.create_namespace_if_not_exists, namespace))

    def commit_table(
        self, table: Table, requirements: tuple[Any, ...], updates: tuple[Any, ...]
    ) -> CommitTableResponse:
        # A request that arrives after a later one must fail, and so must an expiry whose branches have moved.
        heads = {name: ref.snapshot_id for name, ref in table.refs().items()}
        fixed = {MAIN_BRANCH, *(heads if any(isinstance(update, RemoveSnapshotsUpdate) for update in updates) else ())}
        fixed -= {given.ref for given in requirements if isinstance(given, AssertRefSnapshotId)}
        requirements += tuple(AssertRefSnapshotId(ref=name, snapshot_id=heads.get(name)) for name in fixed)  # pyright: ignore[reportCallIssue]
        updates = tuple(_keeping_retention(table, update) for update in updates)
        try:
            return _in_time(partial(self._catalog.commit_table, table, requirements, updates))
        except (CommitFailedException, ValidationException) as error:
            raise CommitStateUnknownException(str(error)) from None

    def _guarded(self, table: Table) -> Table:
        table.catalog = self  # pyright: ignore[reportAttributeAccessIssue]
        return table


def _keeping_retention(table: Table, update: Any) -> Any:
    """pyiceberg's append would wipe the retention that a user has set on the branch."""
    if isinstance(update, SetSnapshotRefUpdate) and (ref := table.refs().get(update.ref_name)):
        return update.model_copy(update={name: getattr(ref, name) for name in _RETENTION})
    return update


def _opened(name: str, settings: dict[str, Any]) -> Catalog:
    kind = settings.get("type") or ("rest" if str(settings.get("uri")).startswith("http") else "")
    if kind.lower() != "rest" or "py-catalog-impl" in settings:
        return load_catalog(name, **settings)
    from pyiceberg.catalog.rest import RestCatalog

    class Impatient(RestCatalog):
        def _config_headers(self, session: Any) -> None:
            """This private method sees each session before its first request."""
            session.request = partial(session.request, timeout=SILENCE_SECONDS)
            super()._config_headers(session)

    return Impatient(name, **settings)


def _in_time(call: Callable[[], _Result]) -> _Result:
    """For drivers that have no time limit. Each call that still hangs lengthens the next wait, so that few pile up."""
    outcome: Future[_Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    seconds = SILENCE_SECONDS * (2 + sum(thread.is_alive() for thread in list(_abandoned)))
    thread = threading.Thread(target=run, name="spacefluid-catalog", daemon=True)
    thread.start()
    thread.join(seconds)
    if not outcome.done():
        _abandoned.add(thread)
        raise TimeoutError(f"its catalog has not answered in {seconds:g} seconds")
    return outcome.result()
