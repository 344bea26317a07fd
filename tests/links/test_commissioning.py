"""`browse`, `cert` and `check --online`, against node-opcua."""

import hashlib
import sys

import pytest
import yaml

from tests.peers.node_opcua import NAMESPACE
from tests.support import cli, cli_json, free_port


def test_browse_shows_type_access_and_value(server):
    server.add(
        PV={"type": "Float", "value": 0.1, "access": "CurrentRead", "status": "Uncertain"},
        ON={"type": "Boolean", "value": True},
        NOTE={"type": "String", "value": "[red]\x1b[2J"},
    )
    shown = {tag.pop("tag"): tag for tag in cli_json("browse", server.endpoint)["tags"]}
    assert shown[f"nsu={NAMESPACE};s=PV"] == {
        "path": "/Plant/PV",
        "type": "Float",
        "access": "read",
        "value": 0.1,
        "status": "Uncertain",
    }
    assert len(shown) == 3
    text = " ".join(cli("browse", server.endpoint).stdout.split())
    assert f"namespace: {NAMESPACE}" in text and "ON Boolean read, write True Good" in text
    assert "[red]" in text and "\x1b" not in text


def test_browse_follows_a_long_list_and_narrows_it(server):
    server.add(**{f"T{i}": i for i in range(1100)})
    assert len(cli_json("browse", server.endpoint, "--under", "ns=2;s=Plant")["tags"]) == 1100
    (found,) = cli_json("browse", server.endpoint, "--match", "t1099")["tags"]
    assert found["value"] == 1099


@pytest.mark.parametrize(
    ("endpoint", "status", "words"),
    [
        ("127.0.0.1:4840", 2, "opc.tcp://"),
        ("http://127.0.0.1", 2, "opc.tcp://"),
        ("opc.tcp://127.0.0.1:{port}", 1, "Nothing listens there"),
    ],
)
def test_browse_explains_a_bad_endpoint(endpoint, status, words):
    result = cli("browse", endpoint.format(port=free_port()))
    assert (result.exit_code, words in result.stderr) == (status, True)


def test_cert_keeps_the_key_private_and_overwrites_nothing(tmp_path):
    folder = tmp_path / "new" / "certs"
    output = cli("cert", folder).stdout
    assert hashlib.sha1((folder / "certificate.der").read_bytes()).hexdigest().upper() in output
    key = folder / "private-key.pem"
    assert sys.platform == "win32" or key.stat().st_mode & 0o777 == 0o600
    before = key.read_bytes()
    assert cli("cert", folder).exit_code == 2
    assert key.read_bytes() == before


def test_what_cert_prints_is_enough_to_browse_a_secured_server(spare_server, keys, tmp_path):
    keys.secure(spare_server)
    spare_server.add(A=1)
    result = cli("cert", tmp_path, "--server", spare_server.endpoint)
    section = yaml.safe_load("opcua:" + result.stdout.partition("\nopcua:")[2])
    section["opcua"]["endpoint"] = spare_server.endpoint
    file = tmp_path / "plant.yaml"
    file.write_text(yaml.safe_dump(section))
    assert "Trust" in cli_json("browse", file, status=1)["problems"][0]
    spare_server.ask("trust", file=tmp_path / "certificate.der")
    assert cli_json("browse", file)["tags"][0]["value"] == 1

    other = keys.certificate("other").read_bytes()
    (tmp_path / "server-certificate.der").write_bytes(other)
    assert cli("cert", tmp_path, "--server", spare_server.endpoint).exit_code == 2
    assert (tmp_path / "server-certificate.der").read_bytes() == other
