// Signs in, runs each search, and says what its answers lack.

import * as api from "./api.js";
import { element, find, part } from "./dom.js";
import * as form from "./form.js";
import * as format from "./format.js";
import { showPackets, showStatus, showTop } from "./tables.js";
import { showTimeline } from "./timeline.js";

const FIRST_ROWS = 200;
const MOST_ROWS = 5000;
const MOST_NOTICES = 6;
const STATUS_PERIOD_MS = 30e3;
const DOWNLOAD_FORMATS = ["pcap", "pcapng"];

/** Aborting it closes the connections, which ends the queries on the monitor. */
let running = new AbortController();
let rows = FIRST_ROWS;
/** @type {api.Report[]} */
let reports = [];

/** @param {string} problem */
function askForToken(problem) {
	running.abort();
	api.forgetToken();
	part("main").hidden = part("sign-out").hidden = true;
	part("sign-in").hidden = false;
	part("recorder").textContent = "";
	part("token-problem").textContent = problem;
	part("token-problem").hidden = !problem;
	part("token").focus();
}

/** @param {unknown} error */
function fail(error) {
	if (error instanceof api.Refusal && error.code === 401) {
		askForToken("That token is not this monitor's.");
	} else if (error instanceof Error) {
		form.showProblem(error);
	}
}

/** @param {api.Gap} gap */
function gapText(gap) {
	const lost = gap.packets === null ? "some packets" : format.counted(gap.packets, "packet");
	const [from, to] = [gap.from, gap.to].map(format.toTheSecond);
	const when = gap.from ? ` from ${from} to ${to} UTC` : "";
	return `${[gap.monitor, gap.stream].filter(Boolean).join("/")} lacks ${lost}${when} (${gap.cause})`;
}

function isIncomplete() {
	return reports.some(report => !report.complete);
}

function showNotices() {
	const texts = [...new Set(reports.flatMap(report => [...report.warnings, ...report.gaps.map(gapText)]))];
	const items = texts.slice(0, MOST_NOTICES).map(text => element("li", "", text));
	if (texts.length > MOST_NOTICES) {
		items.push(element("li", "", `and ${texts.length - MOST_NOTICES} more`));
	}
	if (isIncomplete()) {
		items.unshift(element("li", "bad", "This answer is incomplete, and so will a download be."));
	}
	part("notices").replaceChildren(...items);
	part("notices").hidden = !items.length;
}

/**
 * Dims a section until its answer comes, and empties it on failure so that nothing stale remains.
 * @template {{report: api.Report}} Answer
 * @param {string} section
 * @param {(parameters: api.Parameters, signal: AbortSignal) => Promise<Answer>} ask
 * @param {api.Parameters} parameters
 * @param {(answer: Answer | null) => void} show
 */
async function load(section, ask, parameters, show) {
	const { signal } = running;
	part(section).setAttribute("aria-busy", "true");
	const answer = await ask({ ...form.query(), ...parameters }, signal).catch(error => {
		if (!signal.aborted) {
			fail(error);
		}
		return null;
	});
	if (signal.aborted) {
		return;
	}
	if (answer) {
		reports.push(answer.report);
	}
	show(answer);
	showNotices();
	part(section).setAttribute("aria-busy", "false");
}

function loadPackets() {
	part("more").hidden = true;
	load("list", api.packets, { limit: String(rows) }, listing => {
		showPackets(listing);
		part("more").hidden = !listing || !listing.limited || rows >= MOST_ROWS;
		for (const name of DOWNLOAD_FORMATS) {
			find(`download-${name}`, HTMLButtonElement).disabled = !listing;
		}
	});
}

async function loadStatus() {
	const status = await api.status();
	const hasPeers = status.scopes.includes("all");
	showStatus(status);
	form.offerStreams(status.streams.map(stream => stream.name));
	find("scope-all", HTMLOptionElement).disabled = !hasPeers;
	part("scope-all").textContent = hasPeers ? "All monitors" : "All monitors (needs --nats)";
}

function search() {
	const { q, by } = form.searched();
	running.abort();
	running = new AbortController();
	rows = FIRST_ROWS;
	reports = [];
	document.title = q ? `${q} – Hyperion` : "Hyperion";
	form.show();
	loadPackets();
	load("traffic", api.timeline, { split: "protocol", buckets: "180" }, showTimeline);
	load("top", api.top, { limit: "8", by }, showTop);
}

async function enter() {
	await loadStatus().catch(fail);
	if (api.hasToken()) {
		part("sign-in").hidden = true;
		part("main").hidden = part("sign-out").hidden = false;
		part("q").focus();
		search();
	}
}

part("sign-in").addEventListener("submit", event => {
	event.preventDefault();
	api.setToken(find("token", HTMLInputElement).value);
	find("token", HTMLInputElement).value = "";
	enter();
});
part("sign-out").addEventListener("click", () => {
	api.forgetToken();
	location.replace(location.pathname);
});
part("more").addEventListener("click", () => {
	rows *= 5;
	loadPackets();
});
for (const name of DOWNLOAD_FORMATS) {
	// Unless the page has said that the answer is incomplete, a short download must fail.
	part(`download-${name}`).addEventListener("click", () =>
		api.download({ ...form.query(), format: name, partial: String(isIncomplete()) }).catch(fail));
}
addEventListener("popstate", () => api.hasToken() && search());
setInterval(() => api.hasToken() && !document.hidden && loadStatus().catch(fail), STATUS_PERIOD_MS);

if (api.hasToken()) {
	enter();
} else {
	askForToken("");
}
