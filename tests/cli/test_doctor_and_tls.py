import datetime
import ssl

import httpx2
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from appliance.store.home import Home
from tests.cli.test_commands import assert_one_line
from tests.support.server import Server, make_home, run
from tests.system.conftest import FOREIGN


def test_doctor(home):
    report = run("doctor", home=home.root).stdout
    for words in (
        "Devices\n  ",
        "Back ends",
        "threads",
        "smollm2-135m-instruct: ",
        "a context of 8192",
        "It calls tools in a format that each prompt teaches it.\n",
        "LAN address",
    ):
        assert words in report
    assert "qwen3.6-35b-a3b-gguf-iq4xs (not downloaded): " in report


def test_tls(tmp_path):
    home = Home(make_home(tmp_path / FOREIGN))
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name.from_rfc4514_string("CN=pc.example")
    day = datetime.timedelta(days=1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(
        key, hashes.SHA256()
    )
    pem = serialization.Encoding.PEM
    home.settings.write_text('tls_cert = "cert.pem"\ntls_key = "key.pem"')
    assert_one_line(run("serve", "--port", 0, home=home.root), "for TLS: No such file")
    (home.root / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (home.root / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    trust = ssl.create_default_context(cafile=home.root / "cert.pem")
    trust.check_hostname = False
    with Server(home.root) as server:
        assert server.url.startswith("https://")
        assert httpx2.get(f"{server.url}/health", verify=trust).status_code == 200
        assert run("ask", "Hi", "--max-tokens", 3, home=home.root).stdout.strip()
