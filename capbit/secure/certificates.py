"""A site's own certificate authority."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# A Raspberry Pi has no clock and may boot in 1970, so no date is ruled out. RFC 5280 gives the
# second date for "never expires".
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_MAX_COMMON_NAME_BYTES = 64


@dataclass(frozen=True, repr=False)
class KeyPair:
    """Both as PEM."""

    certificate: str
    key: str


def new_authority(site: str) -> KeyPair:
    return _issue(None, f"capbit CA for {site}", [(x509.BasicConstraints(True, 0), True)])


def server_pair(authority: KeyPair, hosts: Sequence[str]) -> KeyPair:
    names = x509.SubjectAlternativeName([_host_name(host) for host in hosts])
    purpose = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
    return _issue(authority, "capbit broker", [_NOT_A_CA, (purpose, False), (names, False)])


def client_pair(authority: KeyPair, user: str) -> KeyPair:
    """Good for clients only, so that no device can pose as the broker."""
    purpose = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
    return _issue(authority, user, [_NOT_A_CA, (purpose, False)])


_NOT_A_CA = (x509.BasicConstraints(False, None), True)


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _issue(
    authority: KeyPair | None, title: str, extensions: list[tuple[x509.ExtensionType, bool]]
) -> KeyPair:
    """Raises ValueError if the authority is damaged."""
    key = ec.generate_private_key(ec.SECP256R1())
    title = title.encode()[:_MAX_COMMON_NAME_BYTES].decode(errors="ignore")
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, title)])
    issuer, signer = (subject, key) if authority is None else _load(authority)
    is_ca = authority is None
    usage = x509.KeyUsage(
        digital_signature=not is_ca,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number()
    )
    builder = builder.not_valid_before(_VALID_FROM).not_valid_after(_VALID_UNTIL)
    # Python 3.13 verifies strictly, and then insists on the usage and on both identifiers.
    for extension, critical in (
        *extensions,
        (usage, True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
    ):
        builder = builder.add_extension(extension, critical)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    certificate = builder.sign(signer, hashes.SHA256()).public_bytes(pem)
    return KeyPair(certificate.decode(), secret.decode())


def _load(authority: KeyPair) -> tuple[x509.Name, ec.EllipticCurvePrivateKey]:
    certificate = x509.load_pem_x509_certificate(authority.certificate.encode())
    key = serialization.load_pem_private_key(authority.key.encode(), None)
    if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != (
        certificate.public_key()
    ):
        raise ValueError("the key is not the certificate's")
    return certificate.subject, key
