"""Mutual TLS. Whoever reaches a Dask scheduler can run code on it, so only holders of a certificate may."""

import datetime
import ipaddress
import os
from typing import TYPE_CHECKING

from dtomo.errors import DtomoError

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
    from distributed import Security

AUTHORITY = "authority"  # signs the certificates of the roles, and its own
ROLES = ("scheduler", "worker", "client")
ENVIRONMENT = "DTOMO_TLS"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def require_guard(host: str, security: "Security | None", insecure: bool) -> None:
    """Refuse to listen to other machines without certificates, unless the user has said that it is safe."""
    if not (is_loopback(host) or security or insecure):
        raise DtomoError(
            f"Whoever reaches a Dask cluster on {host} can run code on it. "
            "Make certificates with dtomo certificates DIR "
            "and give --tls DIR, or say --insecure if the network is yours alone."
        )


def missing_certificate(address: str, role: str) -> DtomoError:
    return DtomoError(f"{address} demands a certificate. Give the folder that holds ca.pem and {role}.pem with --tls.")


def security_from(folder: str | None, *roles: str) -> "Security | None":
    """Dask's `Security` for a folder of certificates, or for the one that DTOMO_TLS names, or None."""
    from distributed.security import Security

    folder = folder or os.environ.get(ENVIRONMENT)
    if not folder:
        return None
    paths = {name: os.path.abspath(_pem_path(folder, name)) for name in ("ca", *roles)}
    for path in paths.values():
        if not os.access(path, os.R_OK):
            raise DtomoError(f"Cannot read {path}. Make the certificates with: dtomo certificates {folder}")
    role_files = {}
    for role in roles:  # one file holds both
        role_files[f"tls_{role}_cert"] = paths[role]
        role_files[f"tls_{role}_key"] = paths[role]
    return Security(tls_ca_file=paths["ca"], require_encryption=True, **role_files)


def make_certificates(folder: str, days: int) -> None:
    """ca.pem, and for each role a file with its certificate and key. The authority's key is not kept."""
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    for name in ("ca", *ROLES):
        path = _pem_path(folder, name)
        if os.path.exists(path):
            raise DtomoError(f"{path} already exists. Choose another folder, or delete the old certificates first.")
    os.makedirs(folder, mode=0o700, exist_ok=True)

    now = datetime.datetime.now(datetime.UTC)
    begins = now - datetime.timedelta(days=1)  # another machine's clock may be behind
    ends = now + datetime.timedelta(days=days)
    authority_key = ec.generate_private_key(ec.SECP256R1())
    certificate = _signed_certificate(AUTHORITY, authority_key, authority_key, begins, ends)
    _write_new(_pem_path(folder, "ca"), certificate, mode=0o644)
    for role in ROLES:
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = _signed_certificate(role, key, authority_key, begins, ends)
        secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        _write_new(_pem_path(folder, role), certificate + secret, mode=0o600)


def _signed_certificate(
    role: str,
    key: "EllipticCurvePrivateKey",
    authority_key: "EllipticCurvePrivateKey",
    begins: datetime.datetime,
    ends: datetime.datetime,
) -> bytes:
    """A signed certificate, in PEM."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization

    def name_of(holder: str) -> x509.Name:
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"dtomo {holder}")])

    builder = x509.CertificateBuilder(
        issuer_name=name_of(AUTHORITY),
        subject_name=name_of(role),
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=begins,
        not_valid_after=ends,
    )
    is_authority = role == AUTHORITY
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )
    own_identifier = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    signer_identifier = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
    # Python 3.13 verifies strictly, and wants all four of these.
    builder = builder.add_extension(x509.BasicConstraints(ca=is_authority, path_length=None), critical=True)
    builder = builder.add_extension(usage, critical=True)
    builder = builder.add_extension(own_identifier, critical=False)
    builder = builder.add_extension(signer_identifier, critical=False)
    return builder.sign(authority_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def _pem_path(folder: str, name: str) -> str:
    return os.path.join(folder, f"{name}.pem")


def _write_new(path: str, content: bytes, mode: int) -> None:
    """The file has its `mode` from the start, so that a key is at no time open to others."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    with open(descriptor, "wb") as file:
        file.write(content)
