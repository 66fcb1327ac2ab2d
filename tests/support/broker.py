"""Real Apache Kafka for tests: in a container where a Docker engine answers, and from its jars otherwise.

with private_broker() as broker:
    broker.stop()
    broker.start()  # the same address and data
"""

import os
import runpy
import subprocess
from dataclasses import dataclass
from pathlib import Path

_script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "broker.py"))
LocalBroker, jars, uses_docker = _script["LocalBroker"], _script["jars"], _script["uses_docker"]
free_ports = _script["free_ports"]

USER = "gateway"
PASSWORD = "swordfish-7731"


@dataclass(frozen=True)
class RunningBroker:
    address: str


class ContainerBroker(LocalBroker):
    """The same broker under testcontainers, which removes it even if the tests are killed."""

    _container = None

    def _launch(self, arguments):
        from testcontainers.core.container import DockerContainer

        container = DockerContainer(_script["IMAGE"], user=f"{os.getuid()}:{os.getgid()}")
        container.with_command(self._java(arguments)).with_volume_mapping(str(self.folder), str(self.folder), "rw")
        for port in self.ports.values():
            container.with_bind_ports(port, ("127.0.0.1", port))
        self._container = container.start()

    def _output(self):
        return b"".join(self._container.get_logs())

    @property
    def running(self):
        if self._container is None:
            return False
        wrapped = self._container.get_wrapped_container()
        wrapped.reload()
        return wrapped.status in ("created", "running")

    def stop(self):
        if self._container is not None:
            self._container.get_wrapped_container().stop(timeout=30)
            self._container.stop()
            self._container = None


def private_broker(listeners=()):
    """A broker of the test's own, which starts when it is entered."""
    return (ContainerBroker if uses_docker() else LocalBroker)(listeners=listeners)


def secure_broker():
    """A private broker with two more listeners, under certificates from a CA of its own.

    `sasl_address` takes USER and PASSWORD by PLAIN and both SCRAMs, and the tokens of `support.tokens`.
    `tls_address` wants a client certificate. `ca`, `certificate` and `key` are PEM files.
    """
    broker = private_broker(["SASL_SSL", "SSL"])
    broker.sasl_address, broker.tls_address = (f"127.0.0.1:{broker.ports[name]}" for name in ("SASL_SSL", "SSL"))
    broker.ca, _ = make_certificate(broker.folder, "ca")
    broker.certificate, broker.key = make_certificate(broker.folder, "client", signed_by="ca")
    certificate, key = make_certificate(broker.folder, "server", signed_by="ca")
    keystore = broker.folder / "keystore.pem"
    keystore.write_text(key.read_text() + certificate.read_text())
    login, modules = "listener.name.sasl_ssl.{}.sasl.jaas.config", "org.apache.kafka.common.security"
    broker.properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(keystore),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(broker.ca),
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        login.format("plain"): f'{modules}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";',
        login.format("scram-sha-256"): f"{modules}.scram.ScramLoginModule required;",
        login.format("scram-sha-512"): f"{modules}.scram.ScramLoginModule required;",
        # Kafka's own validator of unsigned tokens, which checks their scope and expiry.
        login.format("oauthbearer"): f"{modules}.oauthbearer.OAuthBearerLoginModule required "
        'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka";',
        # With this, a session ends when its token does.
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": "3600000",
    }
    for bits in (256, 512):
        broker.format_options += ["--add-scram", f"SCRAM-SHA-{bits}=[name={USER},password={PASSWORD}]"]
    return broker


def make_certificate(folder, name, signed_by=None):
    """Writes NAME.pem and NAME.key for 127.0.0.1. Without `signed_by`, the certificate is a CA's."""
    command = f"openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem"
    if signed_by:
        command += f" -CA {signed_by}.pem -CAkey {signed_by}.key"
        command += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem", folder / f"{name}.key"
