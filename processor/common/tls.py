"""Python's TLS, made to trust what librdkafka and Java trust."""

import ssl


def accept_private_authorities(context: ssl.SSLContext) -> ssl.SSLContext:
    """From 3.13, Python refuses an authority with no key usage, which is what `openssl req -x509` and Strimzi make."""
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def trusting(ca: str | None) -> ssl.SSLContext:
    """The certificates in this file, or the system's."""
    return accept_private_authorities(ssl.create_default_context(cafile=ca))
