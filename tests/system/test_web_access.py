"""Who may ask the web server, and what the log says of them. stenoread is Debian's, unmodified."""
import json
import os
import shutil
import ssl
import struct
import urllib.parse

import pytest

from support.conversations import Connection, ip_frame, udp, write_capture
from support.environment import BIN, require, run
from support.hyperion import Volume
from support.web import web_options, web_server

NO_TOKEN = {"Authorization": ""}
ANN, BOB = "a" * 20, "b" * 20


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    """Five Ethernet packets to port 80, and one of raw IP to port 53."""
    folder = tmp_path_factory.mktemp("access")
    made = Volume(folder / "volume").format("--size=64M")
    made.run("import", write_capture(folder / "a.pcap", [Connection(1000, 80).send()] * 5))
    frame = ip_frame("10.8.0.1", "10.8.0.2", 17, udp(1, 53, b""))
    raw = write_capture(folder / "b.pcap", [frame[14:]])
    raw.write_bytes(raw.read_bytes()[:20] + struct.pack("<I", 101) + raw.read_bytes()[24:])
    made.run("import", "--stream=vpn", raw)
    return folder / "volume"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Laid out as stenographer's are."""
    folder = tmp_path_factory.mktemp("keys")

    def make(name, *options):
        run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", f"/CN={name}", "-keyout", f"{name}_key.pem",
            "-out", f"{name}_cert.pem", *options, cwd=folder)

    signed = ("-CA", "ca_cert.pem", "-CAkey", "ca_key.pem", "-addext")
    make("ca")
    make("server", *signed, "extendedKeyUsage=serverAuth", "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", *signed, "extendedKeyUsage=clientAuth")
    make("colleague", *signed, "extendedKeyUsage=clientAuth")
    make("stranger")
    return folder


def showing(keys, name):
    context = ssl.create_default_context(cafile=keys / "ca_cert.pem")
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if name:
        context.load_cert_chain(keys / f"{name}_cert.pem", keys / f"{name}_key.pem")
    return context


def serve_tls(volume, keys, **settings):
    return web_server(volume, certificate=keys / "server_cert.pem", key=keys / "server_key.pem",
                      **settings)


def status_for(web, keys, name, path="/query", method="POST"):
    web.tls = showing(keys, name)
    with web.open(path, method, "port 80" if path == "/query" else None, NO_TOKEN) as response:
        response.read()
        return response.status


def starts(log):
    return [entry for entry in map(json.loads, log.read_text().splitlines())
            if entry["event"] == "start"]


def test_stenoread_works_with_its_own_certificates(volume, keys, tmp_path):
    require(shutil.which("stenoread"), "needs stenographer-client")
    with serve_tls(volume, keys, log=tmp_path / "log") as web:
        (tmp_path / "config").write_text(json.dumps({
            "Host": "127.0.0.1", "Port": urllib.parse.urlsplit(web.url).port,
            "CertPath": str(keys)}))
        environment = dict(os.environ, STENOGRAPHER_CONFIG=str(tmp_path / "config"), no_proxy="*")
        lines = run("stenoread", "port 80 or port 53", "-n", env=environment).stdout.splitlines()
        assert len(lines) == 6 and sum("IP 10.8.0.1.1 > 10.8.0.2.53" in line for line in lines) == 1
        assert status_for(web, keys, "client", "status", "GET") == 401
        for name in ("colleague", "stranger", None):
            assert status_for(web, keys, name) == 401
    assert starts(tmp_path / "log")[0]["certificate"] == "CN=client"
    digest = run("openssl", "x509", "-noout", "-fingerprint", "-sha256", "-in",
                 keys / "client_cert.pem").stdout.strip().split("=")[1]
    assert starts(tmp_path / "log")[0]["certificate_sha256"] == digest.replace(":", "").lower()
    with serve_tls(volume, keys, client_ca="none") as web:
        assert status_for(web, keys, "client") == 401


def test_a_named_authority_admits_its_clients_to_read(volume, keys):
    with serve_tls(volume, keys, client_ca=keys / "ca_cert.pem") as web:
        assert status_for(web, keys, "colleague", "count", "GET") == 200
        assert status_for(web, keys, "colleague", "streams/vpn", "DELETE") == 403
        for name in ("stranger", "server", None):
            assert status_for(web, keys, name) == 401
        assert web.json("count")["packets"] == 6


def test_personal_tokens_are_logged_limited_and_withdrawn(volume, tmp_path):
    ann, bob = ({"Authorization": f"Bearer {token}"} for token in (ANN, BOB))
    tokens = tmp_path / "tokens"
    tokens.touch(0o600)
    tokens.write_text(f"# analysts\r\nann {ANN}\r\n\r\nbob\t{BOB} read-only")
    with web_server(volume, tokens=tokens, log=tmp_path / "log") as web:
        web.read("streams/new", "PUT", "{}", ann)
        web.read("streams/new", "DELETE", headers=bob, status=403)
        web.read("streams/new", "DELETE")
        ticket = web.json("tickets", "POST", headers=bob)["ticket"]
        web.read("packets", headers=NO_TOKEN, ticket=ticket)
        ticket = web.json("tickets", "POST", headers=bob)["ticket"]
        tokens.write_text(f"ann {ANN}\n")
        web.read("packets", headers=NO_TOKEN, ticket=ticket, status=401)
        web.read("count", headers=bob, status=401)
        web.read("count", headers=ann)
        tokens.write_text(f"ann {ANN}\nbob {BOB} readonly\n")
        web.read("count", headers=ann, status=401)
        tokens.write_text(f"ann {ANN}\n")
        web.read("count", headers=ann)
        tokens.rename(tmp_path / "backup")
        web.read("count", headers=ann, status=401)
    tokens.touch(0o600)
    tokens.write_text(f"ann {ANN}\n{BOB} bob\n")
    assert [entry.get("token") for entry in starts(tmp_path / "log")] == [
        "ann", "bob", "shared", "bob", "bob", "bob", "bob", None, "ann", None, "ann", None]
    assert ANN not in (tmp_path / "log").read_text()
    refusal = run(BIN / "hyperion-capture", "--volume", volume, "--check-config",
                  *web_options({"tokens": tokens}), status=1).stderr
    assert "tokens:2" in refusal and BOB not in refusal


def test_times_are_read_in_the_zone_that_is_asked_for(volume, monkeypatch):
    monkeypatch.setenv("TZ", "EST5")
    with web_server(volume) as web:
        for span in ({"from": "2026/01/01 00:00:00,000"}, {"q": "after Jan 1, 2026 00:00"}):
            assert web.json("count", zone="UTC", **span)["packets"] == 6
            assert web.json("count", **span)["packets"] == 0
        assert "1970" in web.json("count", to="2027")["report"]["warnings"][-1]
