"""The TLS settings of a client, with a clear refusal of a wrong file."""

import ssl
from pathlib import Path

from pydantic import SecretStr

from ..schemas.errors import InputError


def tls_context(
    flag: str, ca: Path | None, certificate: Path | None, key: Path | None, password: SecretStr | None
) -> ssl.SSLContext:
    """`flag` is what the four flags begin with, such as --tls."""
    for name, path in ("ca", ca), ("cert", certificate), ("key", key):
        if path is not None and not path.is_file():
            raise InputError(f"{flag}-{name} is {path}, but there is no such file.")
    try:
        context = ssl.create_default_context(cafile=ca)
    except ssl.SSLError:
        raise InputError(f"{flag}-ca is {ca}, but that holds no PEM certificate.") from None
    if certificate:
        try:
            # Without a password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(certificate, key, password.get_secret_value() if password else "")
        except ssl.SSLError:
            raise InputError(
                f"{flag}-cert is {certificate}, but it and its key cannot be loaded; both must be PEM and belong "
                f"together, and an encrypted key needs the right {flag}-key-password."
            ) from None
    return context
