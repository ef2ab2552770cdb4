"""A name for a server's key, short enough to compare by eye."""

import hashlib
import textwrap


def key_fingerprint(certificate: bytes) -> str:
    """Of the first one in this PEM. Renewal keeps the key, and so the fingerprint."""
    from cryptography import x509  # it is large, and most servers and commands never need it
    from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

    key = x509.load_pem_x509_certificate(certificate).public_key()
    digest = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
    return "-".join(textwrap.wrap(digest.hexdigest()[:20].upper(), 5))
