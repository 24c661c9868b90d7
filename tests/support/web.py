"""A recorder that serves an existing volume over HTTP, and a client for it."""
import contextlib
import http.client
import json
import re
import urllib.parse

from support.capture import Recorder, make_volume
from support.environment import BIN, TOOLS, run, wait_until

NEEDLE = "192.0.2.7"


def make_archive(folder, packets):
    """A hundred seconds of traffic in the stream "tap", with two packets from NEEDLE."""
    volume, capture = make_volume(folder / "volume", "128M"), folder / "traffic.pcap"
    run(TOOLS / "traffic", "-n", packets, "--rate", packets // 100, "--flows", 100, "--variety",
        "--needle", NEEDLE, "-w", capture)
    run(BIN / "hyperion", "import", "--volume", volume, "--stream", "tap", capture)
    return volume


class Client:
    """Finds the server and its token from the line that the recorder prints."""

    def __init__(self, log, tls=None):
        def announcement():
            return re.search(r"serving (\S+)/ to holders of the token in (.+)\n", log.read_text())

        self.url, self.token_file = wait_until(announcement, "the web server").groups()
        self.address, self.tls = urllib.parse.urlsplit(self.url).netloc, tls
        with open(self.token_file, encoding="utf-8-sig") as file:
            self.token = file.read().strip()

    def open(self, path, method="GET", body=None, headers=None, **parameters):
        """The response, unread. A path that does not start with / is one of the API's."""
        connection = (http.client.HTTPSConnection(self.address, timeout=120, context=self.tls)
                      if self.tls else http.client.HTTPConnection(self.address, timeout=120))
        path = path if path.startswith("/") else f"/api/v1/{path}"
        if parameters:
            path += "?" + urllib.parse.urlencode(parameters, doseq=True)
        connection.request(method, path, body, {
            "Authorization": f"Bearer {self.token}", "Connection": "close", **(headers or {})})
        return connection.getresponse()

    def read(self, *request, status=200, **options):
        with self.open(*request, **options) as response:
            body = response.read()
        assert response.status == status, body[:500]
        return body

    def json(self, *request, **options):
        return json.loads(self.read(*request, **options))


def web_options(settings):
    return ["--buffer", "8M", "--http", 0, *(f"-oweb.{key}={settings[key]}" for key in settings)]


@contextlib.contextmanager
def web_server(volume, tls=None, **settings):
    """Gives a client, and checks that the recorder stops cleanly. Each key is a web setting."""
    with Recorder(volume, *web_options(settings)) as recorder:
        yield Client(recorder.log_path, tls)
        recorder.stop()
