"""The certificates that the server makes for itself: one for each address, all for one private key.

Each is signed by an authority of its own, whose key is never stored. A phone that installs that authority so
trusts this one certificate, whatever is later stolen from the PC. An authority that kept its key would have
to be allowed every address that the PC may get, the router's too, and not every client obeys such limits.
"""

import datetime
import ipaddress
import logging
import secrets
import ssl
import threading
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)
from cryptography.x509.oid import ExtendedKeyUsageOID

from appliance.errors import ApplianceError
from appliance.store.home import Home, write_private
from appliance.system.files import make_private_folder, retry_if_locked
from appliance.system.network.fingerprints import key_fingerprint

log = logging.getLogger(__name__)

LIFETIME = datetime.timedelta(days=820)  # Apple's devices refuse more than 825
MIN_LEFT = datetime.timedelta(days=30)
_BACKDATED = datetime.timedelta(days=2)  # for a phone whose clock is behind
_DAMAGE = (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion, ssl.SSLError)
_making = threading.Lock()


def _now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


@dataclass(frozen=True)
class Certificate:
    context: ssl.SSLContext
    own: x509.Certificate
    authority: x509.Certificate

    @property
    def is_current(self) -> bool:
        return self.own.not_valid_before_utc <= _now() < self.own.not_valid_after_utc - MIN_LEFT

    @property
    def fingerprint(self) -> str:
        return key_fingerprint(self.own.public_bytes(Encoding.PEM))

    @property
    def authority_file(self) -> bytes:
        return self.authority.public_bytes(Encoding.DER)


def _usage(*, signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )


def _issue(address: str, key: ec.EllipticCurvePublicKey) -> str:
    """The certificate and its authority, in PEM."""
    signer, start = ec.generate_private_key(ec.SECP256R1()), _now() - _BACKDATED
    # Browsers confuse two authorities of one name, and two homes may have the same address.
    issuer = x509.Name.from_rfc4514_string(f"CN=Appliance {secrets.token_hex(3)} at {address}")
    subject = x509.Name.from_rfc4514_string("CN=Appliance")

    def draft(name: x509.Name, public: ec.EllipticCurvePublicKey, is_ca: bool) -> x509.CertificateBuilder:
        return (
            x509.CertificateBuilder(
                issuer, name, public, x509.random_serial_number(), start, start + LIFETIME
            )
            .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
            .add_extension(_usage(signs_certificates=is_ca), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
        )

    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))])
    drafts = (
        draft(subject, key, is_ca=False).add_extension(names, critical=False),
        draft(issuer, signer.public_key(), is_ca=True),
    )
    return "".join(each.sign(signer, hashes.SHA256()).public_bytes(Encoding.PEM).decode() for each in drafts)


def _private_key(path: Path) -> tuple[ec.EllipticCurvePrivateKey, str | None]:
    """And what was wrong with the stored one, if it is new."""
    try:
        key = load_pem_private_key(retry_if_locked(path.read_bytes), None)
        if isinstance(key, ec.EllipticCurvePrivateKey):
            return key, None
        fault = "damaged"
    except FileNotFoundError:
        fault = "missing"
    except _DAMAGE:
        fault = "damaged"
    key = ec.generate_private_key(ec.SECP256R1())
    write_private(path, key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode())
    return key, fault


def _load(path: Path, key: Path) -> Certificate:
    own, authority = x509.load_pem_x509_certificates(retry_if_locked(path.read_bytes))
    own.verify_directly_issued_by(authority)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.load_cert_chain(path, key)
    return Certificate(context, own, authority)


def _load_or_make(home: Home, address: str, is_expected: bool) -> tuple[Certificate, str | None]:
    path = home.tls_key.with_name(f"{address.replace(':', '-')}.pem")
    make_private_folder(path.parent)
    is_expected = is_expected or path.exists()
    key, key_fault = _private_key(home.tls_key)
    try:
        if (stored := _load(path, home.tls_key)).is_current:
            return stored, None
        fault = "due for renewal"
    except FileNotFoundError:
        fault = "missing"
    except _DAMAGE:
        fault = "damaged"
    write_private(path, _issue(address, key.public_key()))
    news = None
    if is_expected or key_fault == "damaged":
        cause = f"{home.tls_key} was {key_fault}" if key_fault else f"{path} was {fault}"
        news = f"{cause}, so there is a new certificate. Browsers will warn once more."
        log.warning("%s", news)
    return _load(path, home.tls_key), news


def certificate_for(home: Home, address: str, is_expected: bool = False) -> tuple[Certificate, str | None]:
    """A current one, and what to tell the owner if it replaces one that devices may know."""
    try:
        with _making:
            return _load_or_make(home, address, is_expected)
    except OSError as error:
        raise ApplianceError(
            f"Cannot keep a certificate in {home.tls_key.parent}: {error.strerror}."
        ) from error
