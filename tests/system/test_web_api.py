"""The HTTP API, against the command line's answers, and each of its safeguards."""
import functools
import http.client
import json
import os
import socket
import ssl

import pytest

from support.cluster import Cluster
from support.environment import BIN, public_data, run, wait_until
from support.web import NEEDLE, Client, make_archive, web_options, web_server

PACKETS = 40000  # more bytes than the sockets between server and client can hold
ROUTES = [("GET", "status"), ("GET", "count"), ("GET", "top"), ("GET", "timeline"),
          ("GET", "packets"), ("POST", "tickets"), ("GET", "streams"), ("PUT", "streams/tap"),
          ("DELETE", "streams/tap"), ("POST", "/query")]
NO_TOKEN = {"Authorization": ""}


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    return make_archive(tmp_path_factory.mktemp("web"), PACKETS)


@pytest.fixture
def serve(volume):
    return functools.partial(web_server, volume)


@pytest.fixture
def refusal(volume, tmp_path_factory):
    environment = dict(os.environ, HYPERION_RUNTIME_DIR=str(tmp_path_factory.mktemp("run")))

    def start(status=1, **settings):
        return run(BIN / "hyperion-capture", "--volume", volume, *web_options(settings),
                   env=environment, status=status, timeout=60).stderr

    return start


@pytest.fixture
def web(serve):
    with serve() as client:
        yield client


def shell(volume, *arguments):
    return run(BIN / "hyperion", *arguments, "--volume", volume, text=False).stdout


def lines_of(pcap):
    return run("tcpdump", "-nr-", input=pcap, text=False).stdout.splitlines()


def test_answers_equal_the_command_line(web, volume):
    query = "net 10.0.0.0/24 and not port 53"
    span = {"from": "2026-01-01T00:00:10Z", "to": "2026-01-01T01:00:50+01:00"}
    options = ("--from", span["from"], "--to", span["to"], query)
    count = int(shell(volume, "query", "--count", *options))
    assert 1000 < count == web.json("count", q=query, **span)["packets"]
    for name in ("pcap", "pcapng", "text"):
        assert web.read("packets", q=query, format=name, **span) == shell(
            volume, "query", "--format", name, "-w-", *options)
    top = json.loads(shell(volume, "top", "--json", "--limit", 3, *options))
    assert web.json("top", q=query, limit=3, **span)["flows"] == top["flows"]
    timeline = web.json("timeline", q=query, step="10s", split="protocol", **span)
    assert sum(sum(series["packets"]) for series in timeline["series"]) == count
    assert len(timeline["series"][0]["packets"]) == 4
    assert web.json("count", bpf=f"src {NEEDLE}")["packets"] == 2
    assert web.json("status")["streams"][0]["packets"] == PACKETS


@pytest.mark.parametrize("limit, limited", [(1, True), (2, False)])
def test_json_ends_with_a_report(web, limit, limited):
    *packets, last = map(json.loads, web.read("packets", q=NEEDLE, format="json",
                                              limit=limit).splitlines())
    assert [packet["source"] for packet in packets] == [NEEDLE] * limit
    assert last["limited"] == limited and last["report"]["complete"]


def test_stenographer_scripts_work(web):
    def steno(query, *headers):
        return run("curl", "-sSf", "--noproxy", "*", f"{web.url}/query", "-d", query, "-H@-",
                   input="\n".join([f"Authorization: Bearer {web.token}", *headers]).encode(),
                   text=False).stdout

    assert len(lines_of(steno(f"(net {NEEDLE} mask 255.255.255.0 && tcp) and before 3h ago "
                              "and after 2026-01-01T00:00:30Z"))) == 1
    assert len(lines_of(steno("port 443", "Steno-Limit-Packets: 7"))) == 7
    assert 5000 <= len(steno("port 443", "Steno-Limit-Bytes: 5000")) < 6600
    assert lines_of(steno("ip proto 17 and net fd00::/8 and port 53"))
    assert lines_of(steno("port 9")) == []
    web.read("/query", "POST", " ", status=400)
    web.read("/query", "POST", "tcp\0 and port 1", status=400)


def test_mistakes_are_named(web):
    assert web.json("count", q="tcp and prot 80", status=400)["fault"]["offset"] == 8
    for route, name, value in [("count", "from", "teatime"), ("count", "bpf", "tcp and"),
                               ("count", "scope", "all"), ("count", "q", b"\xff\x00"),
                               ("top", "limit", "-1"), ("top", "by", "weight"),
                               ("timeline", "step", "soon"), ("packets", "format", "xml")]:
        assert web.json(route, status=400, **{name: value})["parameter"] == name
    assert "querry" in web.json("packets", querry="tcp", status=400)["error"]
    assert "twice" in web.json("packets", q=["tcp", "udp"], status=400)["error"]
    assert "nowhere" in web.json("packets", streams="nowhere", status=404)["error"]
    web.read("timeline", step="1ns", status=400)
    web.read("nothing", status=404)
    web.read("/query", status=405)
    web.read("/query", "POST", headers={"Content-Length": "65537"}, status=413)


def test_nothing_is_told_without_the_token(web):
    assert web.address.startswith("127.0.0.1:")
    assert os.stat(web.token_file).st_mode & 0o777 == 0o600
    for method, path in ROUTES:
        for wrong in ("", "Bearer ", f"Bearer {web.token[:-1]}", f"Bearer {web.token}0", web.token):
            assert list(web.json(path, method, headers={"Authorization": wrong}, status=401)) == [
                "error"]
    with web.open("/", headers=NO_TOKEN) as page:
        assert page.status == 200
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]


def test_a_ticket_buys_one_download(web):
    ticket = web.json("tickets", "POST")["ticket"]
    web.read("status", headers=NO_TOKEN, ticket=ticket, status=401)
    web.read("packets", headers=NO_TOKEN, ticket=ticket[:-1], status=401)
    assert len(lines_of(web.read("packets", headers=NO_TOKEN, ticket=ticket, q=NEEDLE))) == 2
    web.read("packets", headers=NO_TOKEN, ticket=ticket, status=401)


def test_streams_are_added_resized_and_removed(serve):
    def guarantees(answer):
        return {stream["name"]: stream["guarantee"] for stream in answer["streams"]}

    with serve() as web:
        assert guarantees(web.json("streams/dmz", "PUT", '{"guarantee": "8M"}'))["dmz"] == 8 << 20
        web.read("streams/dmz", "PUT", '{"guarantee": 16777216, "keys": "host,port"}')
        for body in ('{"guarantee": -1}', '{"garantee": 1}', '{"keys": "colour"}', "8M"):
            web.read("streams/dmz", "PUT", body, status=400)
        web.read("streams/dmz", "PUT", '{"guarantee": "1T"}', status=409)
    with serve(read_only="yes") as web:
        web.read("streams/dmz", "DELETE", status=403)
        assert guarantees(web.json("streams"))["dmz"] == 16 << 20
    with serve() as web:
        assert list(guarantees(web.json("streams/dmz", "DELETE"))) == ["tap"]
        web.read("streams/dmz", "DELETE", status=404)


def test_queries_are_limited_and_end_with_their_client(serve):
    with serve(max_queries=1) as web:
        with web.open("packets"):
            web.read("count", status=429)
            web.read("status")
        wait_until(lambda: web.open("count").status == 200, "the abandoned query to end")
        unread = web.open("packets")
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        unread.read()


def test_every_query_is_logged_and_no_secret(serve, tmp_path):
    log = tmp_path / "queries.log"
    with serve(log=log) as web:
        ticket = web.json("tickets", "POST")["ticket"]
        web.read("packets", headers=NO_TOKEN, ticket=ticket, q=NEEDLE)
        web.read("/query", "POST", "port 1\n\033[2J", status=400)
        web.read("count", headers=NO_TOKEN, token=web.token, status=401)
    text = log.read_text()
    assert web.token not in text and ticket not in text and "\033" not in text
    requests = {}
    for entry in map(json.loads, text.splitlines()):
        requests.setdefault(entry["request"], {}).update(entry)
    assert [entry["status"] for entry in requests.values()] == [200, 200, 400, 401]
    assert (requests[2]["q"], requests[2]["packets"]) == (NEEDLE, 2)
    assert requests[3]["body"] == "port 1\n\033[2J"
    assert requests[4]["client"].startswith("127.0.0.1:")
    with serve(log="/dev/full") as web:
        assert "log" in web.json("packets", status=503)["error"]


def test_tls(serve, refusal, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
        "-subj", "/CN=monitor", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key,
        "-out", certificate)
    trust = ssl.create_default_context(cafile=certificate)
    with serve(tls=trust, key=key, certificate=certificate) as web:
        assert web.url.startswith("https://")
        assert len(web.read("packets", q="port 53", format="text").splitlines()) == web.json(
            "count", q="port 53")["packets"]
        web.tls = None
        with pytest.raises((http.client.HTTPException, ConnectionError)):
            web.read("status")
    assert "both" in refusal(key=key)
    assert "not a certificate" in refusal(key=certificate, certificate=key)


def test_unsafe_settings_are_refused(serve, refusal, tmp_path):
    token = tmp_path / "token"
    assert "unencrypted" in refusal(listen="192.0.2.1:8080")
    assert "not an address" in refusal(status=2, listen="::1")
    token.write_text("short\n")
    token.chmod(0o600)
    assert "16 to 256" in refusal(token_file=token)
    token.write_bytes(b"\xef\xbb\xbf as-saved-by-notepad\r\n")
    with serve(token_file=token) as web:
        assert web.token == "as-saved-by-notepad" and web.json("status")
    token.chmod(0o644)
    assert "chmod" in refusal(token_file=token)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in refusal(listen=taken.getsockname()[1])


def test_mixed_link_types_come_as_pcapng(tmp_path):
    volume, capture = tmp_path / "volume", public_data("captures/pcpp-pcapng-example.pcapng")
    shell(volume, "format", "--size", "64M")
    shell(volume, "import", capture)
    with web_server(volume) as web:
        with web.open("packets", format="pcap") as response:
            assert "pcapng" in response.headers["Content-Disposition"]
            assert response.read() == shell(volume, "query", "--format", "pcapng", "-w-")


def test_all_monitors_and_a_missing_one(tmp_path):
    with Cluster(tmp_path) as cluster:
        east, west = (cluster.add(name, "-n", 500, "--needle", NEEDLE) for name in ("east", "west"))
        east.start("--http", 0)
        west.start()
        cluster.wait_until_indexed()
        web = Client(east.log)
        assert web.json("count", q=NEEDLE)["packets"] == 2
        assert web.json("count", q=NEEDLE, scope="all")["packets"] == 4
        assert len(web.json("status", scope="all")["monitors"]) == 2
        assert len(lines_of(web.read("packets", q=NEEDLE, scope="all"))) == 4

        west.kill()
        with pytest.raises(http.client.IncompleteRead) as short:
            web.read("packets", q=NEEDLE, scope="all")
        assert len(lines_of(short.value.partial)) == 2
        assert web.read("packets", q=NEEDLE, scope="all", partial="true") == short.value.partial
        *_, last = map(json.loads,
                       web.read("packets", q=NEEDLE, scope="all", format="json").splitlines())
        assert [each["monitor"] for each in last["report"]["monitors"]["missing"]] == ["west"]
