import ipaddress
import socket
import ssl
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.operated import PLANT, operated
from tests.support import cli


@pytest.fixture
def refused(tmp_path, monkeypatch):
    def refusal(*options):
        monkeypatch.setattr("lambdaloop.runtime.running.Runtime", None)  # it must not get that far
        (file := tmp_path / "plant.yaml").write_text(PLANT)
        result = cli("run", file, "--simulate", *options)
        assert result.exit_code == 2
        return result.stderr

    monkeypatch.delenv("LAMBDALOOP_TOKEN", raising=False)
    return refusal


@pytest.mark.parametrize(
    ("options", "token", "message"),
    [
        (["--web", "localhost"], "", "HOST:PORT"),
        (["--web", "127.0.0.1:65536"], "", "HOST:PORT"),
        (["--web", "http://127.0.0.1:80"], "", "HOST:PORT"),
        (["--web", "0.0.0.0:8080"], "", "needs a token"),
        (["--web", "[::]:8080"], " ", "needs a token"),
        (["--web", "8080"], "sécret", "ASCII"),
        (["--web-key", "key.pem"], "", "need --web"),
        (["--web", "8080", "--web-key", "key.pem"], "", "needs --web-certificate"),
        (["--web", "8080", "--web-certificate", "gone.pem"], "", "No such file"),
        (["--web", "8080", "--web-certificate", __file__], "", "PEM certificate"),
        (["--state", __file__], "", "as a folder"),
    ],
)
def test_bad_options_are_refused_before_anything_listens(
    refused, monkeypatch, options, token, message
):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it listened"))
    monkeypatch.setenv("LAMBDALOOP_TOKEN", token)
    assert message in refused(*options)


def test_a_taken_port_is_refused(refused):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "port is taken" in refused("--web", f"127.0.0.1:{taken.getsockname()[1]}")


def test_a_missing_extra_is_named(refused, monkeypatch):
    monkeypatch.setattr("lambdaloop.web.site.find_spec", lambda name: name != "uvicorn")
    assert "lambdaloop[web]" in refused("--web", "127.0.0.1:0")


def test_https_is_served_with_the_given_certificate(tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=gateway")
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now - timedelta(days=1), now + timedelta(days=1)
    ).add_extension(address, critical=False)
    files, pem = (
        {part: tmp_path / part for part in ("certificate", "key")},
        serialization.Encoding.PEM,
    )
    files["certificate"].write_bytes(certificate.sign(key, hashes.SHA256()).public_bytes(pem))
    files["key"].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    trusting = ssl.create_default_context(cafile=files["certificate"])
    with operated(tmp_path, **files) as run:
        assert run.url.startswith("https://")
        assert httpx.get(
            f"{run.url}health", verify=trusting, trust_env=False, timeout=60
        ).is_success
