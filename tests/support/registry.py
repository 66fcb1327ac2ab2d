"""Apicurio, a real schema registry, on loopback. It keeps its schemas in memory, so a restart empties it."""

import fcntl
import json
import os
import shutil
import subprocess
import tarfile
import urllib.request
from pathlib import Path

from support.service import fetch, free_address, wait_until

_VERSION = "2.3.1.Final"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"
_API = "/apis/ccompat/v6"


def _fetched(name, *arguments):
    """A folder in the user's cache, which Maven fills on first use."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spacefluid"
    folder, partial = home / f"{name}-{_VERSION}", home / "apicurio.partial"
    home.mkdir(parents=True, exist_ok=True)
    with (home / "apicurio.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
            subprocess.run(["mvn", "-q", "-B", *arguments, f"-DoutputDirectory={partial}"], cwd=home, check=True)
            for archive in list(partial.glob("*.tar.gz")):
                with tarfile.open(archive) as packed:
                    packed.extractall(partial)
                archive.unlink()
            partial.rename(folder)
    return folder


def _jar():
    artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{_VERSION}:tar.gz:all"
    return next(_fetched("apicurio", _COPY, artifact).glob("*-runner.jar"))


def serializers(pom):
    return _fetched("apicurio-serializers", "-f", pom, f"{_COPY}-dependencies")


class Registry:
    def __init__(self, folder):
        self._address, self._folder = free_address(), Path(folder)
        self.url = f"http://{self._address}{_API}"
        self.own_url = f"http://{self._address}/apis/registry/v2"

    def __enter__(self):
        host, port = self._address.split(":")
        options = [f"-Dquarkus.http.host={host}", f"-Dquarkus.http.port={port}", "-Dregistry.enable.sentry=false"]
        command = ["java", "-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", *options, "-jar", _jar()]
        with (log := self._folder / "registry.log").open("w") as output:
            self._process = subprocess.Popen(command, cwd=self._folder, stdout=output, stderr=output)
        try:
            wait_until(self._is_ready, 240, log.read_text)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def _is_ready(self):
        try:
            return fetch(self._address, f"{_API}/subjects")[0] == 200
        except TimeoutError:
            return False

    def register(self, subject, schema, kind=None, references=()):
        """An Avro schema is given as a dict, and Protobuf as text. Returns the id."""
        kind = kind or ("PROTOBUF" if isinstance(schema, str) else "AVRO")
        text = schema if isinstance(schema, str) else json.dumps(schema)
        named = [{"name": name, "subject": source, "version": 1} for name, source in references]
        return self.ask(f"/subjects/{subject}/versions", {"schema": text, "schemaType": kind, "references": named})[
            "id"
        ]

    def ask(self, path, body=None):
        kind = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
        request = urllib.request.Request(self.url + path, body and json.dumps(body).encode(), kind)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120) as response:
            return json.load(response)
