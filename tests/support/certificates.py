"""Throw-away certificates."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

PEM = serialization.Encoding.PEM


def issue(folder, name, issuer=None, password=None, plain=False):
    """Writes NAME.crt and NAME.key. With no issuer, the certificate is an authority's.

    A `plain` one has no key usage, as from `openssl req -x509`.
    """
    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    signer, signer_name = issuer or (key, subject)
    usage = x509.KeyUsage(True, False, bool(issuer), False, False, not issuer, False, False, False)
    builder = (
        x509.CertificateBuilder(
            signer_name,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now.replace(tzinfo=None) - timedelta(1),
            now.replace(tzinfo=None) + timedelta(1),
        )
        .add_extension(x509.BasicConstraints(not issuer, None), True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False)
    )
    certificate = (builder if plain else builder.add_extension(usage, True)).sign(signer, hashes.SHA256())
    encryption = serialization.BestAvailableEncryption(password.encode()) if password else serialization.NoEncryption()
    (folder / f"{name}.crt").write_bytes(certificate.public_bytes(PEM))
    (folder / f"{name}.key").write_bytes(key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, encryption))
    return key, subject
