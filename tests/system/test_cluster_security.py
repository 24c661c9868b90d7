"""Credentials and TLS, against a nats-server that demands them."""
import base64
import binascii
import json
import signal
import subprocess
from pathlib import Path

import pytest

from support.cluster import Cluster
from support.capture import read_pcap, write_pcap
from support.environment import BIN, run, wait_until

SECRET = "c0rrect-h0rse"
NEEDLE = ("-n", 100, "--needle", "192.0.2.7")


def join_and_query(cluster, url=None, **settings):
    """Gives a monitor and the client the same settings, each in its own spelling."""
    url = url or cluster.server.url
    monitor = cluster.add("east", *NEEDLE)
    monitor.start(*(f"--set=cluster.{key}={value}" for key, value in settings.items()), url=url)
    cluster.access = ("--nats", url, *(f"--nats-{key.replace('_', '-')}={value}"
                                       for key, value in settings.items()))
    cluster.wait_until_indexed()
    assert cluster.count("host 192.0.2.7")["packets"] == 2
    return monitor


def refusal(cluster, *access, status=1):
    result = cluster.run(BIN / "hyperion", "query", "--count", *access, status=status)
    assert not result.stdout and SECRET not in result.stderr
    return result.stderr


def command_line(process):
    return Path(f"/proc/{process.pid}/cmdline").read_bytes()


def secret_file(folder):
    (folder / "secret").write_text(SECRET + "\r\n")
    return folder / "secret"


def test_a_password_in_a_url_works_and_shows_nowhere(tmp_path):
    with Cluster(tmp_path, configuration=f'authorization {{ user: ann, password: "{SECRET}" }}'
                 ) as cluster:
        url = cluster.server.url.replace("//", f"//ann:{SECRET}@")
        monitor = join_and_query(cluster, url)
        assert SECRET.encode() not in command_line(monitor.process)
        assert SECRET not in json.dumps(monitor.status())
        assert cluster.run(BIN / "hyperion", "monitors", "--nats", cluster.server.url,
                           "--nats-user=ann", "--nats-password-file", secret_file(tmp_path))

        assert "check the user" in refusal(cluster, "--nats", cluster.server.url)
        assert "check the user" in refusal(cluster, "--nats", url.replace("ann", "bob"))
        assert "not a NATS URL" in refusal(cluster, "--nats", url + "x", status=2)
        stranger = cluster.add("west")
        stranger.start(url=url.replace("ann", "bob"))
        stranger.wait_for_problem("check the user")

        cluster.server.process.send_signal(signal.SIGSTOP)
        with subprocess.Popen([BIN / "hyperion", "top", "--nats", url]) as waiting:
            wait_until(lambda: b"//xxx" in command_line(waiting), "the client to hide its password")
            assert SECRET.encode() not in command_line(waiting)
            waiting.kill()
        cluster.server.kill()
        monitor.wait_for_problem("cannot connect")
        assert SECRET not in monitor.log.read_text() + stranger.log.read_text()


def test_a_token(tmp_path):
    with Cluster(tmp_path, configuration=f'authorization {{ token: "{SECRET}" }}') as cluster:
        join_and_query(cluster, token_file=secret_file(tmp_path))
        assert "check the user" in refusal(cluster, "--nats", cluster.server.url)


class NatsKey:
    """An Ed25519 key in the spelling of NATS, whose first letter says what it is for."""

    def __init__(self, path, letter):
        self.path = path
        run("openssl", "genpkey", "-algorithm", "ed25519", "-out", path)
        kind = (ord(letter) - ord("A")) << 3
        self.public = self.spell(bytes([kind]) + self.raw("-pubout"))
        self.seed = self.spell(bytes([18 << 3 | kind >> 5, (kind & 31) << 3]) + self.raw())

    def raw(self, *options):
        return run("openssl", "pkey", "-in", self.path, "-outform", "der", *options,
                   text=False).stdout[-32:]

    @staticmethod
    def spell(data):
        checksum = binascii.crc_hqx(data, 0).to_bytes(2, "little")
        return base64.b32encode(data + checksum).decode().rstrip("=")

    def issue(self, subject, **claims):
        def encode(data):
            return base64.urlsafe_b64encode(data).rstrip(b"=")

        parts = ({"typ": "JWT", "alg": "ed25519-nkey"},
                 {"iss": self.public, "sub": subject.public, "iat": 1, "name": subject.path.name,
                  "nats": {"version": 2, **claims}})
        signed = self.path.with_suffix(".signed")
        signed.write_bytes(b".".join(encode(json.dumps(part).encode()) for part in parts))
        signature = run("openssl", "pkeyutl", "-sign", "-rawin", "-inkey", self.path, "-in", signed,
                        text=False).stdout
        return (signed.read_bytes() + b"." + encode(signature)).decode()


def test_a_credentials_file(tmp_path):
    operator, system, account, user, stranger = (
        NatsKey(tmp_path / name, letter) for name, letter in
        (("operator", "O"), ("system", "A"), ("account", "A"), ("user", "U"), ("stranger", "U")))
    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    limits = dict.fromkeys((*unlimited, "conn", "disk_storage", "streams", "consumer"), -1)
    (tmp_path / "operator.jwt").write_text(operator.issue(operator, type="operator"))
    configuration = f'''
        operator: "{tmp_path}/operator.jwt"
        system_account: {system.public}
        resolver: MEMORY
        resolver_preload {{
            {system.public}: "{operator.issue(system, type="account")}"
            {account.public}: "{operator.issue(account, type="account", limits=limits)}"
        }}'''

    def credentials(key):
        path = key.path.with_suffix(".creds")
        path.write_text(f"-----BEGIN NATS USER JWT-----\n"
                        f"{account.issue(user, type='user', **unlimited)}\n"
                        f"------END NATS USER JWT------\n\n-----BEGIN USER NKEY SEED-----\n"
                        f"{key.seed}\n------END USER NKEY SEED------\n")
        return path

    with Cluster(tmp_path, configuration=configuration) as cluster:
        join_and_query(cluster, credentials=credentials(user))
        assert "check the user" in refusal(cluster, "--nats", cluster.server.url,
                                           "--nats-credentials", credentials(stranger))


@pytest.fixture
def certificates(tmp_path):
    def make(name, *options):
        run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem",
            *options, cwd=tmp_path)

    make("ca")
    make("other-ca")
    for name in ("localhost", "client"):
        make(name, "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", f"subjectAltName=DNS:{name}")
    return tmp_path


def test_tls_checks_both_ends(certificates):
    folder = certificates
    configuration = f'''
        tls {{ cert_file: "{folder}/localhost.pem", key_file: "{folder}/localhost.key",
               ca_file: "{folder}/ca.pem", verify: true, timeout: 30 }}'''
    with Cluster(folder, configuration=configuration) as cluster:
        url = f"tls://localhost:{cluster.server.port}"
        join_and_query(cluster, url, ca=folder / "ca.pem", certificate=folder / "client.pem",
                       key=folder / "client.key")
        ours = (f"--nats-certificate={folder}/client.pem", f"--nats-key={folder}/client.key")
        trust = f"--nats-ca={folder}/ca.pem"
        assert "check the CA" in refusal(cluster, "--nats", url, *ours)
        assert "check the CA" in refusal(cluster, "--nats", url, *ours,
                                         f"--nats-ca={folder}/other-ca.pem")
        assert "mismatch" in refusal(cluster, "--nats", url.replace("localhost", "127.0.0.1"),
                                     *ours, trust)
        assert "cannot connect" in refusal(cluster, "--nats", url, trust)
        assert "absent.pem" in refusal(cluster, "--nats", url, f"--nats-ca={folder}/absent.pem",
                                       status=2)


def test_tls_is_never_given_up_and_jetstream_is_needed(tmp_path):
    with Cluster(tmp_path, jetstream=False) as cluster:
        url = cluster.server.url
        assert "offers no TLS" in refusal(cluster, "--nats", url.replace("nats:", "tls:"))
        assert "--jetstream" in refusal(cluster, "--nats", url)


def test_a_subject_that_is_not_permitted_is_named(tmp_path):
    users = """authorization { users = [
        {user: deaf, password: p, permissions: {subscribe: {deny: ["hyperion.ask.>"]}}},
        {user: mute, password: p, permissions: {publish: {allow: ["hyperion.>"]}}}]}"""
    with Cluster(tmp_path, configuration=users) as cluster:
        monitor = cluster.add("east", *NEEDLE)
        monitor.start(url=cluster.server.url.replace("//", "//deaf:p@"))
        monitor.wait_for_problem('Permissions Violation for Subscription to "hyperion.ask.')
        assert "Permissions Violation" in monitor.cluster_status()["problem"]
        mute = ("--nats", cluster.server.url.replace("//", "//mute:p@"), "--nats-timeout=1s")
        wait_until(lambda: 'Violation for Publish to "$JS.API' in refusal(cluster, *mute),
                   "the server's complaint")


def test_packets_larger_than_the_servers_messages(tmp_path):
    packets = [(10**18 + size, size, bytes([size % 251]) * size)
               for size in (60, 65400, 65536, 80000, 100000, 100001)]
    with Cluster(tmp_path, configuration="max_payload: 65536") as cluster:
        cluster.add("east").hyperion("import", write_pcap(tmp_path / "big.pcap", packets))
        cluster.start()
        assert read_pcap(cluster.hyperion("query", "--format=pcap", "-w-", text=False).stdout
                         ) == packets
