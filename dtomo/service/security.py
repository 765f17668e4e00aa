"""Mutual TLS. Whoever reaches a Dask scheduler can run code on it, so only holders of a certificate may."""

import datetime
import ipaddress
import os
from typing import Any

from dtomo.errors import DtomoError

ROLES = ("scheduler", "worker", "client")
ENVIRONMENT = "DTOMO_TLS"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def make_certificates(folder: str, days: int) -> None:
    """ca.pem, and for each role a file with its certificate and key. The authority's key is not kept."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    names = [os.path.join(folder, f"{name}.pem") for name in ("ca", *ROLES)]
    if taken := next(filter(os.path.exists, names), None):
        raise DtomoError(f"{taken} already exists. Choose another folder, or delete the old certificates first.")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    now, authority = datetime.datetime.now(datetime.UTC), ec.generate_private_key(ec.SECP256R1())

    def subject(role: str) -> Any:
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"dtomo {role}")])

    for role, name in zip(("authority", *ROLES), names, strict=True):
        is_ca = role == "authority"
        key = authority if is_ca else ec.generate_private_key(ec.SECP256R1())
        begins, ends = now - datetime.timedelta(days=1), now + datetime.timedelta(days=days)
        builder = x509.CertificateBuilder(
            subject("authority"), subject(role), key.public_key(), x509.random_serial_number(), begins, ends
        )
        # Python 3.13 verifies strictly, and wants all four of these.
        usage = x509.KeyUsage(True, False, False, False, False, is_ca, is_ca, False, False)
        builder = builder.add_extension(x509.BasicConstraints(is_ca, None), True).add_extension(usage, True)
        builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        builder = builder.add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()), False
        )
        content = builder.sign(authority, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
        if not is_ca:
            content += key.private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
        with open(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644 if is_ca else 0o600), "wb") as file:
            file.write(content)


def security_from(folder: str | None, *roles: str) -> Any:
    """Dask's `Security` for a folder of certificates, or for the one that DTOMO_TLS names, or None."""
    from distributed.security import Security

    if not (folder := folder or os.environ.get(ENVIRONMENT)):
        return None
    paths = {name: os.path.abspath(os.path.join(folder, f"{name}.pem")) for name in ("ca", *roles)}
    for path in paths.values():
        if not os.access(path, os.R_OK):
            raise DtomoError(f"Cannot read {path}. Make the certificates with: dtomo certificates {folder}")
    keys = {f"tls_{role}_{part}": paths[role] for role in roles for part in ("cert", "key")}
    return Security(tls_ca_file=paths["ca"], require_encryption=True, **keys)
