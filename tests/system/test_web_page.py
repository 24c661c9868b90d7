"""The web page in a real browser, used as an analyst would use it."""
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from support.browser import start_browser
from support.cluster import Cluster
from support.conversations import Connection, dns, ip_frame, udp, write_capture
from support.environment import run, wait_until
from support.hyperion import Volume
from support.web import NEEDLE, Client, make_archive, web_server

MARKUP = "<img src=x onerror=alert(1)>"
PACKETS_TAB = "#tabs [value=packets]"


class Page:
    def __init__(self, browser):
        self.browser = browser

    def __getitem__(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def settle(self):
        wait_until(lambda: self.browser.execute_script(
            "return document.querySelectorAll('[aria-busy=false]').length") == 3, "the answers")

    def click(self, selector):
        self[selector].click()
        self.settle()

    def sign_in(self, client):
        self.browser.get(client.url)
        if self["#sign-in"].is_displayed():
            self["#token"].send_keys(client.token, Keys.ENTER)
        self.settle()

    def search(self, query):
        self["#q"].clear()
        self["#q"].send_keys(query, Keys.ENTER)
        self.settle()

    def value(self, selector):
        return self[selector].get_property("value")

    def rows(self, table):
        return self.browser.execute_script(
            "return [...document.querySelectorAll(arguments[0] + ' tbody tr')]"
            ".map(row => [...row.cells].map(cell => cell.textContent))", table)

    def open_row(self, table, number):
        self[f"{table} tbody tr:nth-child({number}) td"].click()
        wait_until(lambda: self.texts("#detail-body > *"), "the panel")

    def texts(self, selector):
        return self.browser.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)",
            selector)

    def total(self):
        return int(self["#totals"].text.split()[0].replace(",", ""))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("page")


@pytest.fixture(scope="module")
def web(folder):
    with web_server(make_archive(folder, 10000)) as client:
        yield client


@pytest.fixture(scope="module")
def browser(folder):
    with start_browser(folder) as started:
        yield started


@pytest.fixture
def page(browser, web):
    opened = Page(browser)
    opened.sign_in(web)
    yield opened
    # Any script error, or anything that the content security policy had to block.
    assert [entry for entry in browser.get_log("browser") if entry["source"] != "network"] == []


def test_the_first_view_shows_the_whole_archive(page, web):
    assert page.total() == 10000
    assert page["#timeline path.series-0"].size["width"] > 500
    assert page.rows("#hosts")[0][0] == web.json("top")["hosts"][0]["host"]
    first = web.json("flows")["flows"][0]
    assert page.rows("#conversations")[0][2] == f"{first['source']}:{first['source_port']}"
    assert not page["#packets"].is_displayed()
    page.click(PACKETS_TAB)
    assert len(page.rows("#packets")) == 200
    page.click("#more")
    assert len(page.rows("#packets")) == 1000
    name, _, oldest, _, retention, *_, packets, dropped = page.rows("#retention")[0]
    assert (name, oldest, retention, packets, dropped) == (
        "tap", "2026-01-01 00:00:00", "1.67 min", "10,000", "0")
    assert not page["#scope-all"].is_enabled()
    loaded = page.browser.execute_script(
        "return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(url.startswith(web.url) and web.token not in url for url in loaded)


def test_clicks_refine_and_zoom_and_back_undoes_them(page, web):
    page.search("port 53 or port 443")
    host = page.rows("#hosts")[0][0]
    page.click("#hosts button")
    query = f"(port 53 or port 443) and host {host}"
    assert page.value("#q") == query
    whole = page.total()
    assert whole == web.json("count", q=query)["packets"]

    ActionChains(page.browser).move_to_element(page["#timeline"]).click_and_hold().move_by_offset(
        300, 0).release().perform()
    page.settle()
    span = {name: page.value(f"#{name}") + " UTC" for name in ("from", "to")}
    assert 0 < page.total() == web.json("count", q=query, **span)["packets"] < whole
    zoomed = page.total()
    page.click("#zoom-out")
    assert page.total() > zoomed
    page.browser.back()
    wait_until(lambda: page.total() == zoomed, "the earlier search")

    page.click("#presets button[value='']")
    page.search("")
    page.click("#flows button")
    assert page.total() == web.json("top")["flows"][0]["packets"]


def test_errors_show_in_place_and_text_stays_text(page):
    page.search("tcp and pört 80")
    assert page["#problem mark"].text == "pört" and "beyond ASCII" in page["#problem"].text
    assert page.rows("#conversations") == [] and not page["#download-pcap"].is_enabled()
    page.search(MARKUP)
    assert page["#problem code"].text == MARKUP
    page["#from"].send_keys(MARKUP)
    page.search("tcp")
    assert MARKUP in page["#problem"].text
    assert page["#from"].get_attribute("aria-invalid") == "true"
    assert page.browser.find_elements(By.CSS_SELECTOR, "main img") == []


def test_a_long_listing_starts_with_the_newest_packets(page, web):
    since = page.browser.execute_script("""return import('./spans.js').then(async spans =>
        spans.recentStart(await spans.fittedTimeline({}), {}, undefined, 50))""")
    assert 0 < web.json("count", **{"from": since})["packets"] <= 50


def test_from_a_name_to_its_conversation_and_a_packet(page, tmp_path, folder):
    talk, bulk = Connection(2000, 80), Connection(2001)
    request = f"GET /{MARKUP} HTTP/1.1\r\nHost: a.test\r\n\r\n".encode()
    frames = [*talk.open(), *talk.pieces(request, 20), talk.send(b"lost", 1)][:-1]
    frames += [talk.send("<script>alert(1)</script>\u202e\0".encode(), 1)] * 2
    lookup = ip_frame("192.0.2.1", "192.0.2.53", 17, udp(4000, 53, dns("<b>x.test")))
    volume = Volume(tmp_path / "volume").format("--size=64M")
    volume.run("import", "--drop-duplicates", "--flow-cutoff=400K", write_capture(
        tmp_path / "in", [lookup, 3600, *frames, 86400, *bulk.pieces(b"a" * 500000, 50000)]))
    with web_server(volume.devices[0]) as client:
        page.sign_in(client)
        assert [row[-1] for row in page.rows("#conversations")] == ["<b>x.test", "a.test", ""]
        assert "1 packet left out as duplicates" in page["#notices"].text
        assert "left out beyond the flow cutoff" in page["#notices"].text
        page.open_row("#conversations", 3)
        assert "first 256 KiB" in page.texts("#detail-body > p")[0]
        page["#detail-more"].click()
        wait_until(lambda: len(page.texts(".turn pre")[0]) >= 400000, "the rest")
        assert "flow cutoff" in page["#detail-notices"].text
        page["#detail-body"].send_keys(Keys.ESCAPE)

        page.search("name a.test")
        assert page.total() == len(frames) - 1
        span = page["#readout"].text
        assert span.count("2026-01-01 0") == 2 and " ms a bar" in span
        page.open_row("#conversations", 1)
        assert page.texts(".turn pre, .hole") == [
            request.decode().replace("\r", ""), "4 bytes from 198.51.100.9:80 not captured",
            "<script>alert(1)</script>····"]
        assert page.texts("dialog img, dialog script, main b") == []
        Select(page["#detail-form"]).select_by_value("hex")
        Select(page["#detail-side"]).select_by_value("destination")
        assert page.texts(".turn pre")[0].startswith("00000004  3c 73 63")
        page["#detail-download"].click()
        saved = folder / "hyperion.pcap"
        wait_until(lambda: saved.exists() and saved.stat().st_size, "the download")
        assert len(run("tcpdump", "-qnr", saved).stdout.splitlines()) == len(frames) - 1
        saved.unlink()

        page.click("#detail-packets")
        page.open_row("#packets", 2)
        assert [name.split()[0] for name in page.texts(".header h3")] == ["ether", "ip", "tcp"]
        assert {"SYN ACK", "198.51.100.9", "5000"} <= set(page.texts(".header dd"))


def test_times_that_were_not_recorded_are_shaded(page, web):
    timeline = web.json("timeline", split="protocol")
    timeline["report"]["gaps"] = [
        {"stream": "tap", "cause": cause, "packets": None, "from": "2026-01-01T00:00:10Z",
         "to": "2026-01-01T00:00:20Z"} for cause in ("not-recorded", "cutoff")]
    page.browser.execute_script(
        "return import('./timeline.js').then(chart => chart.showTimeline(arguments[0]))", timeline)
    assert page.texts("#timeline .gap") == [
        "tap from 2026-01-01 00:00:10 to 2026-01-01 00:00:20 UTC: packets not recorded"]
    assert 80 < page["#timeline .gap"].size["width"] < 130


def test_drops_stand_out(page, web):
    status = web.json("status")
    status["streams"][0].update(name=MARKUP, missed_packets=1200)
    status["recorder"]["interfaces"] = [
        {"name": "eth1", "stream": MARKUP, "up": False, "dropped": {"kernel": 7, "buffer": 0}}]
    page.browser.execute_script(
        "return import('./tables.js').then(tables => tables.showStatus(arguments[0]))", status)
    assert page.rows("#retention")[0][:2] == [MARKUP, "eth1 (down)"]
    assert page["#retention .bad"].text == "1,200 (since start: kernel 7)"
    assert page["#recorder"].text == "Recording eth1 (down); 1,200 packets dropped"


def test_download(page, folder):
    page.search(f"host {NEEDLE}")
    page.click(PACKETS_TAB)
    assert [row[2] for row in page.rows("#packets")] == [f"{NEEDLE}:31337"] * 2
    page["#download-pcap"].click()
    saved = folder / "hyperion.pcap"
    wait_until(lambda: saved.exists() and saved.stat().st_size, "the download")
    assert run("tcpdump", "-nr", saved).stdout.count(f"{NEEDLE}.31337 >") == 2
    saved.unlink()


def test_signing_out_and_a_wrong_token(page):
    page["#sign-out"].click()
    wait_until(lambda: page.browser.execute_script(
        "return document.activeElement.id") == "token", "the sign-in form")
    assert page.rows("#conversations") == []
    page["#token"].send_keys("not-the-token-at-all", Keys.ENTER)
    wait_until(lambda: page["#token-problem"].text, "the refusal")
    assert not page["#main"].is_displayed()


def test_all_monitors_and_a_missing_one(page, tmp_path):
    with Cluster(tmp_path) as cluster:
        east, west = (cluster.add(name, "-n", 500, "--needle", NEEDLE) for name in ("east", "west"))
        east.start("--http", 0)
        west.start()
        cluster.wait_until_indexed()
        page.sign_in(Client(east.log))
        Select(page["#scope"]).select_by_value("all")
        page.search(NEEDLE)
        page.open_row("#conversations", [row[1] for row in page.rows("#conversations")].index(
            "west/tap") + 1)
        assert "west/tap" in page["#detail-facts"].text and page.texts(".turn")
        page["#detail-close"].click()
        page.click(PACKETS_TAB)
        assert sorted(row[1] for row in page.rows("#packets")) == [
            "east/tap", "east/tap", "west/tap", "west/tap"]
        assert page.total() == 4 and not page["#notices"].is_displayed()
        west.kill()
        page.search(NEEDLE)
        assert page.total() == 2
        assert "incomplete" in page["#notices"].text and "west" in page["#notices"].text
