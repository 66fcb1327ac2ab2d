"""SeaweedFS on loopback, as an S3 store and an Iceberg REST catalog. `make test-stack` puts `weed` on the PATH."""

import json
import subprocess

from pyarrow.fs import S3FileSystem
from support.broker import free_ports
from support.service import fetch, wait_until

KEY_ID, SECRET, REGION = "test-key-id", "test-secret-4471", "us-east-1"
_PORTS = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]


class S3Server:
    def __init__(self, folder):
        self._folder = folder
        self._ports = dict(zip(_PORTS, free_ports(len(_PORTS)), strict=True))
        self.address = f"127.0.0.1:{self._ports['s3.port']}"
        self.endpoint = f"http://{self.address}"
        keys = [{"accessKey": KEY_ID, "secretKey": SECRET}]
        identity = {"name": "test", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
        (folder / "keys.json").write_text(json.dumps({"identities": [identity]}))

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def environment(self):
        """With an endpoint, a region and keys, no client has a reason to ask any other host."""
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ENDPOINT_URL_S3": self.endpoint,
            "AWS_ACCESS_KEY_ID": KEY_ID,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": "127.0.0.1",
        }

    def catalog_properties(self):
        keys = {"s3__access_key_id": KEY_ID, "s3__secret_access_key": SECRET}
        return {"s3__endpoint": self.endpoint, "s3__region": REGION, **keys}

    def files(self):
        keys = {"access_key": KEY_ID, "secret_key": SECRET, "region": REGION}
        return S3FileSystem(endpoint_override=self.endpoint, allow_bucket_creation=True, **keys)

    def start(self):
        command = ["weed", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-dir=."]
        command += ["-master.peers=none", "-master.volumeSizeLimitMB=64", "-volume.max=200", "-volume.minFreeSpace=0"]
        command += ["-volume.preStopSeconds=0", "-s3", "-s3.config=keys.json", "-s3.port.iceberg=0"]
        command += [f"-{flag}={port}" for flag, port in self._ports.items()]
        with (self._folder / "weed.log").open("w") as log:
            self._process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)
        wait_until(self._serves, 120, (self._folder / "weed.log").read_text)
        return self

    def _serves(self):
        assert self._process.poll() is None, (self._folder / "weed.log").read_text()[-3000:]
        # The store answers before its volumes are known, and would then deny objects that it has.
        volumes = fetch(f"127.0.0.1:{self._ports['master.port']}", "/dir/status")[1]
        return fetch(self.address, "/healthz")[0] == 200 and str(self._ports["volume.port"]) in volumes

    def stop(self):
        """By a kill, since its orderly stop takes half a minute."""
        self._process.kill()
        self._process.wait()
