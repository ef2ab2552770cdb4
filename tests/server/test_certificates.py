"""The certificates that sharing makes."""

import datetime
import ipaddress
import ssl
import stat
import sys

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError

from appliance.access.keys import KeyStore
from appliance.errors import ApplianceError
from appliance.service.lan import certificates
from appliance.service.lan.certificates import certificate_for
from appliance.service.lan.encryption import Encryption
from appliance.service.startup import Startup
from appliance.store.database import Database
from appliance.store.settings import Settings

PC, MOVED = "192.168.1.20", "10.0.0.7"


def vouches(authority, certificate, address):
    name = x509.IPAddress(ipaddress.ip_address(address))
    try:
        return bool(
            PolicyBuilder().store(Store([authority])).build_server_verifier(name).verify(certificate, [])
        )
    except VerificationError:
        return False


@pytest.mark.wine
def test_an_authority_vouches_for_one_address_and_the_home_has_no_key_of_it(home):
    (first, news), (moved, _) = certificate_for(home, PC), certificate_for(home, MOVED)
    assert news is None and first.fingerprint == moved.fingerprint
    assert vouches(first.authority, first.own, PC) and vouches(moved.authority, moved.own, MOVED)
    assert not vouches(first.authority, first.own, MOVED) and not vouches(first.authority, moved.own, MOVED)
    assert not first.own.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    assert (first.own.not_valid_after_utc - first.own.not_valid_before_utc).days <= 825
    assert certificate_for(home, PC)[0].own == first.own

    files = list(home.tls_key.parent.iterdir())
    (secret,) = [text for path in files if b"PRIVATE" in (text := path.read_bytes())]
    assert secret.count(b"BEGIN") == 1
    assert load_pem_private_key(secret, None).public_key() == first.own.public_key()
    assert first.own.public_key() != first.authority.public_key()
    if sys.platform != "win32":
        assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}


@pytest.mark.anyio
async def test_a_running_server_renews_it_and_keeps_the_fingerprint(home, monkeypatch):
    database = Database(home.database)
    encryption = Encryption(Startup(home, Settings(), None), KeyStore(database))
    first = await encryption.certificate(PC)
    later = first.own.not_valid_after_utc - datetime.timedelta(days=29)
    monkeypatch.setattr(certificates, "_now", lambda: later)
    renewed = await encryption.certificate(PC)
    assert renewed.own.not_valid_after_utc > later + datetime.timedelta(days=800)
    fingerprint, authority, news = encryption.check(PC)
    assert (fingerprint, authority) == (first.fingerprint, renewed.authority_file)
    assert "due for renewal" in news and encryption.check(PC)[2] is None
    database.close()


@pytest.mark.parametrize("name", ["private.key", f"{PC}.pem"])
@pytest.mark.parametrize("kept", [None, 0, 0.4, 0.7])
def test_a_lost_or_damaged_file_is_replaced_and_named(home, name, kept):
    first, path = certificate_for(home, PC)[0], home.tls_key.with_name(name)
    if kept is None:
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    second, news = certificate_for(home, PC, is_expected=True)
    assert news.startswith(f"{path} was {'missing' if kept is None else 'damaged'}")
    assert isinstance(second.context, ssl.SSLContext) and vouches(second.authority, second.own, PC)
    assert (second.fingerprint == first.fingerprint) == (name != "private.key")
    assert certificate_for(home, PC, is_expected=True)[1] is None


def test_a_folder_that_cannot_be_made_is_named(home):
    home.tls_key.parent.write_text("")
    with pytest.raises(ApplianceError, match=r"Cannot keep a certificate in .*tls"):
        certificate_for(home, PC)
