"""What a folder's signal is called where rows of several signals meet: in the API, and in Postgres."""

from .store.folder import Folder

LONE_SIGNAL = "value"


def signal_name(folder: Folder) -> str:
    path = folder.path.absolute()
    return path.name if Folder(path.parent).holds_signals else folder.manifest().settings.get("signal") or LONE_SIGNAL
