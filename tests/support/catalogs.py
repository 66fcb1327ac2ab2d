"""Stand-ins on loopback for a REST catalog and for Glue, which pyiceberg's real clients talk to.

Each hands its commits to `network`, which a test replaces to lose, repeat or delay them.
"""

import json
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.exceptions import CommitFailedException, NoSuchTableError
from pyiceberg.schema import Schema
from pyiceberg.table import CommitTableRequest

_COMMIT = SqlCatalog.commit_table


class Refused(Exception):
    """With a status and a body."""


class _Catalog:
    @staticmethod
    def network(table, apply):
        """May raise ConnectionError, upon which the client gets no answer."""
        return apply()


class Sql(_Catalog):
    def __init__(self, folder, monkeypatch):
        self.properties = {"uri": f"sqlite:///{folder}/catalog.db", "warehouse": f"{folder}/lake"}

        def commit(catalog, table, *changes):
            return self.network(table.name()[-1], partial(_COMMIT, catalog, table, *changes))

        monkeypatch.setattr(SqlCatalog, "commit_table", commit)

    def close(self):
        pass


class _Served(_Catalog):
    def __init__(self):
        catalog = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = self.rfile.read(int(self.headers["Content-Length"] or 0))
                try:
                    status, answer = 200, catalog.answer(self, json.loads(body or "{}"))
                except Refused as refusal:
                    status, answer = refusal.args
                except ConnectionError:
                    return
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(answer).encode())

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class Rest(_Served):
    def __init__(self, folder, monkeypatch):
        super().__init__()
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        self._tables = SqlCatalog("behind", uri=f"sqlite:///{folder}/catalog.db", warehouse=f"{folder}/lake")
        self.properties = {"uri": self.url}

    def answer(self, request, body):
        match request.command, request.path.partition("?")[0].split("/")[2:]:
            case "GET", ["config"]:
                return {"defaults": {}, "overrides": {}}
            case "POST", ["namespaces"]:
                return self._tables.create_namespace_if_not_exists(tuple(body["namespace"])) or body
            case "POST", ["namespaces", namespace, "tables"]:
                schema, properties = Schema.model_validate(body["schema"]), body["properties"]
                return self._shown(self._tables.create_table, (namespace, body["name"]), schema, properties=properties)
            case "GET", ["namespaces", namespace, "tables", name]:
                return self._shown(self._tables.load_table, (namespace, name))
            case "POST", ["namespaces", namespace, "tables", name]:
                asked, table = CommitTableRequest.model_validate(body), SimpleNamespace(name=lambda: (namespace, name))
                return self.network(name, partial(self._shown, _COMMIT, self._tables, table, *_changes(asked)))

    @staticmethod
    def _shown(call, *arguments, **keywords):
        try:
            table = call(*arguments, **keywords)
        except (NoSuchTableError, CommitFailedException) as error:
            code = 404 if isinstance(error, NoSuchTableError) else 409
            raise Refused(
                code, {"error": {"message": str(error), "type": type(error).__name__, "code": code}}
            ) from None
        return {"metadata-location": table.metadata_location, "metadata": json.loads(table.metadata.model_dump_json())}


def _changes(request):
    return request.requirements, request.updates


class Glue(_Served):
    def __init__(self, folder, monkeypatch):
        super().__init__()
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        for variable in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            monkeypatch.setenv(variable, str(folder / "none"))
        self._tables = {}
        keys = {"glue__access_key_id": "test-key-id", "glue__secret_access_key": "test-secret"}
        self.properties = {"type": "glue", "glue__endpoint": self.url, "glue__region": "us-east-1", **keys}
        self.properties["warehouse"] = f"{folder}/lake"

    def answer(self, request, body):
        match request.headers["X-Amz-Target"].partition(".")[2]:
            case "CreateDatabase":
                return {}
            case "GetDatabase":
                return {"Database": {"Name": body["Name"]}}
            case "GetTable" if body["Name"] in self._tables:
                return {"Table": self._tables[body["Name"]]}
            case "CreateTable":
                return self._store(body)
            case "UpdateTable":
                return self.network(body["TableInput"]["Name"], partial(self._store, body))
        raise Refused(400, {"__type": "EntityNotFoundException"})

    def _store(self, body):
        table = body["TableInput"]
        version = self._tables.get(table["Name"], {}).get("VersionId")
        if version != body.get("VersionId"):
            raise Refused(400, {"__type": "ConcurrentModificationException"})
        newer = str(int(version or 0) + 1)
        self._tables[table["Name"]] = table | {"DatabaseName": body["DatabaseName"], "VersionId": newer}
        return {}
