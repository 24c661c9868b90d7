// Signs in, and runs each search.

import * as api from "./api.js";
import { closeDetail } from "./detail.js";
import { find, part } from "./dom.js";
import * as form from "./form.js";
import { isIncomplete, showNotices } from "./notices.js";
import { fittedTimeline, recentStart } from "./spans.js";
import { showFlows, showPackets, showStatus, showTop } from "./tables.js";
import { showTimeline } from "./timeline.js";

const FIRST_ROWS = 200;
const MOST_ROWS = 5000;
const STATUS_PERIOD_MS = 30e3;
const DOWNLOAD_FORMATS = ["pcap", "pcapng"];

/** Aborting it closes the connections, which ends the queries on the monitor. */
let running = new AbortController();
let rows = FIRST_ROWS;
/** @type {api.Report[]} */
let reports = [];
/** @type {Promise<api.Timeline | null>} it tells how much of the search the list of flows can take */
let traffic = Promise.resolve(null);
let listsAll = false;

/** @param {string} problem */
function askForToken(problem) {
	running.abort();
	closeDetail();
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
		return null;
	}
	if (answer) {
		reports.push(answer.report);
	}
	show(answer);
	showNotices(part("notices"), reports);
	part(section).setAttribute("aria-busy", "false");
	return answer;
}

/**
 * @param {boolean} answered
 * @param {boolean} hasMore
 */
function offerButtons(answered, hasMore) {
	part("more").hidden = !hasMore || rows >= MOST_ROWS;
	for (const name of DOWNLOAD_FORMATS) {
		find(`download-${name}`, HTMLButtonElement).disabled = !answered;
	}
}

function loadFlows() {
	let since = "";
	/** @type {api.Question<api.Flows>} */
	const ask = async (parameters, signal) => {
		const timeline = await traffic;
		since = timeline && !listsAll ? await recentStart(timeline, form.query(), signal) : "";
		return api.flows({ ...parameters, from: since || parameters.from }, signal);
	};
	load("list", ask, { limit: String(rows), by: form.searched().order }, listing => {
		showFlows(listing, since);
		offerButtons(Boolean(listing), Boolean(listing && listing.next));
		part("list-all").hidden = !since;
	});
}

function loadList() {
	const inPackets = form.searched().view === "packets";
	part("more").hidden = part("list-all").hidden = true;
	part("conversations").hidden = part("order").hidden = inPackets;
	part("packets").hidden = !inPackets;
	if (inPackets) {
		load("list", api.packets, { limit: String(rows) }, listing => {
			showPackets(listing);
			offerButtons(Boolean(listing), Boolean(listing && listing.limited));
		});
	} else {
		loadFlows();
	}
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
	listsAll = false;
	document.title = q ? `${q} – Hyperion` : "Hyperion";
	form.show();
	closeDetail();
	traffic = load("traffic", fittedTimeline, {}, showTimeline);
	loadList();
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
	loadList();
});
part("list-all").addEventListener("click", () => {
	listsAll = true;
	loadList();
});
for (const name of DOWNLOAD_FORMATS) {
	// Unless the page has said that the answer is incomplete, a short download must fail.
	part(`download-${name}`).addEventListener("click", () =>
		api.download({ ...form.query(), format: name, partial: String(isIncomplete(reports)) }).catch(fail));
}
addEventListener("popstate", () => api.hasToken() && search());
setInterval(() => api.hasToken() && !document.hidden && loadStatus().catch(fail), STATUS_PERIOD_MS);

if (api.hasToken()) {
	enter();
} else {
	askForToken("");
}
