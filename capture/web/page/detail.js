// The panel that opens on a click: what was said in a flow, or the headers of a packet.

import * as api from "./api.js";
import * as bytes from "./bytes.js";
import { element, find, part } from "./dom.js";
import * as form from "./form.js";
import * as format from "./format.js";
import { showNotices } from "./notices.js";

/** @typedef {api.Piece} Turn one or more pieces, with their data decoded */

const FIRST_BYTES = 256 * 1024;
const MOST_BYTES = 4 * 1024 * 1024;
/** A search's times may cut a flow, and the panel shows this much more of it. */
const MARGIN_MS = 3600e3;

const panel = /** @type {HTMLElement & {showModal(): void, close(): void}} */ (part("detail"));
let running = new AbortController();
/** @type {{parameters: api.Parameters, limit: number, answer: api.Conversation | null} | null} */
let followed = null;

/**
 * @param {string} title
 * @param {string} facts
 */
function open(title, facts) {
	part("detail-title").textContent = title;
	part("detail-facts").textContent = facts;
	part("detail-body").replaceChildren();
	part("flow-tools").hidden = !followed;
	part("detail-notices").hidden = part("detail-more").hidden = true;
	if (!panel.hasAttribute("open")) {
		panel.showModal();
	}
}

export function closeDetail() {
	running.abort();
	panel.close();
}

/** @param {Error} error */
function showFailure(error) {
	part("detail-body").replaceChildren(element("p", "problem",
		error instanceof api.Refusal ? error.message : "The monitor did not finish its answer."));
}

/**
 * @template {{report: api.Report}} Answer
 * @param {(signal: AbortSignal) => Promise<Answer>} ask
 * @param {(answer: Answer) => void} show
 */
async function load(ask, show) {
	running.abort();
	running = new AbortController();
	const { signal } = running;
	part("detail-body").setAttribute("aria-busy", "true");
	const answer = await ask(signal).catch(error => void (signal.aborted || showFailure(error)));
	if (signal.aborted) {
		return;
	}
	if (answer) {
		show(answer);
		showNotices(part("detail-notices"), [answer.report]);
	}
	part("detail-body").removeAttribute("aria-busy");
}

/**
 * Decodes the pieces, and in a byte stream joins those that one end sent in a row.
 * @param {api.Piece[]} pieces
 * @param {boolean} isStream
 */
function turnsOf(pieces, isStream) {
	/** @type {Turn[]} */
	const turns = [];
	for (const piece of pieces) {
		const data = piece.data && bytes.decode(piece.data);
		const last = turns[turns.length - 1];
		if (isStream && data && last && last.data && last.from === piece.from) {
			last.data += data;
			last.length += piece.length;
		} else {
			turns.push({ ...piece, data });
		}
	}
	return turns;
}

/** @param {api.ListedFlow} flow */
function endsOf(flow) {
	return [format.endpoint(flow.source, flow.source_port),
		format.endpoint(flow.destination, flow.destination_port)];
}

/**
 * @param {Turn} turn
 * @param {string[]} ends
 */
function turnElement({ from, time, offset, length, data }, ends) {
	const amount = format.counted(length, "byte");
	const sender = ends[Number(from !== "source")];
	if (!data) {
		return element("div", `hole ${from}`, `${amount} from ${sender} not captured`);
	}
	const inHex = find("detail-form", HTMLSelectElement).value === "hex";
	return element("div", `turn ${from}`,
		element("div", "note", `${sender} at ${time.slice(11, 23).replace("Z", "")}, ${amount}`),
		element("pre", "", inHex ? bytes.asHex(data, offset) : bytes.asText(data)));
}

/** @param {api.ListedFlow} flow */
function flowFacts(flow) {
	return [`${format.toTheSecond(flow.start)} UTC`, format.duration(flow.duration * 1e3),
		format.counted(flow.packets, "packet"), flow.state,
		[flow.monitor, flow.stream].filter(Boolean).join("/"), flow.community_id,
		...flow.names.map(bytes.asName)].filter(Boolean).join(" · ");
}

function drawConversation() {
	if (!followed || !followed.answer) {
		return;
	}
	const { flow, pieces, limited } = followed.answer;
	if (!flow) {
		part("detail-body").replaceChildren(element("p", "note", "The archive no longer has this flow."));
		return;
	}
	const side = find("detail-side", HTMLSelectElement).value;
	const turns = turnsOf(pieces.filter(piece => !side || piece.from === side), flow.protocol === "tcp");
	const shown = pieces.reduce((total, piece) => total + (piece.data ? piece.length : 0), 0);
	const ending = limited ? `These are the first ${format.size(shown)}. The download has all.` :
		turns.length ? "" : "The archive has no data of this flow, only headers.";
	part("detail-facts").textContent = flowFacts(flow);
	part("detail-body").replaceChildren(
		...turns.map(turn => turnElement(turn, endsOf(flow))), element("p", "note", ending));
	part("detail-more").hidden = !limited || shown < followed.limit || followed.limit >= MOST_BYTES;
}

/** @param {string} monitor */
function loadConversation(monitor) {
	const own = followed;
	if (own) {
		const parameters = { ...own.parameters, monitor, limit: String(own.limit) };
		load(signal => api.follow(parameters, signal), answer => {
			own.answer = answer;
			drawConversation();
		});
	}
}

/** @param {api.ListedFlow} flow */
export function openFlow(flow) {
	const parameters = {
		...form.query(),
		q: `community-id ${flow.community_id} at ${flow.start}`,
		from: new Date(Math.max(Date.parse(flow.start) - MARGIN_MS, 0)).toISOString(),
		to: new Date(Date.parse(flow.end) + MARGIN_MS).toISOString(),
	};
	followed = { parameters, limit: FIRST_BYTES, answer: null };
	find("detail-side", HTMLSelectElement).value = "";
	open(`${flow.protocol} ${endsOf(flow).join(" → ")}`, flowFacts(flow));
	loadConversation(flow.monitor || "");
}

/** @param {api.Header} header */
function headerElement({ name, offset, fields }) {
	return element("section", "header",
		element("h3", "", name, element("span", "note", ` at byte ${offset}`)),
		element("dl", "", ...Object.entries(fields).flatMap(([field, value]) =>
			[element("dt", "", field), element("dd", "", String(value))])));
}

/**
 * A packet has no name, so it is asked for by its time, and its place among those that share it.
 * @param {api.Packet[]} packets those listed, up to the one that is meant
 * @param {string} details
 */
export function openPacket(packets, details) {
	const listed = packets[packets.length - 1];
	const origin = [listed.monitor, listed.stream].filter(Boolean).join("/");
	// A later fragment may be listed only because the first one matches.
	const test = listed.fragment && listed.source_port === undefined ?
		`fragment and src ${listed.source}` : "";
	const rivals = packets.filter(packet =>
		packet.time === listed.time && (!test || (packet.fragment && packet.source === listed.source)));
	const parameters = {
		...form.query(),
		q: test || form.query().q,
		from: listed.time,
		to: format.nextNanosecond(listed.time),
		number: String(rivals.length),
	};
	followed = null;
	open(`Packet at ${listed.time.replace("T", " ").replace("Z", " UTC")}`,
		[origin, format.counted(listed.length, "byte"), details].filter(Boolean).join(" · "));
	load(signal => api.headers(parameters, signal), ({ packet }) => {
		if (!packet) {
			part("detail-body").replaceChildren(element("p", "note", "This packet is no longer found."));
			return;
		}
		const data = bytes.decode(packet.data);
		const missing = packet.length - data.length;
		part("detail-body").replaceChildren(element("div", "headers", ...packet.headers.map(headerElement)),
			element("pre", "", bytes.asHex(data, 0)),
			missing > 0 ? element("div", "hole", `${format.counted(missing, "byte")} not captured`) : "");
	});
}

part("detail-close").addEventListener("click", closeDetail);
panel.addEventListener("cancel", closeDetail);
panel.addEventListener("pointerdown", event => event.target === panel && closeDetail());
part("detail-form").addEventListener("change", drawConversation);
part("detail-side").addEventListener("change", drawConversation);
part("detail-more").addEventListener("click", () => {
	if (followed && followed.answer && followed.answer.flow) {
		followed.limit *= 4;
		loadConversation(followed.answer.flow.monitor || "");
	}
});
part("detail-packets").addEventListener("click", () =>
	followed && form.submit({ q: followed.parameters.q, view: "packets" }));
part("detail-download").addEventListener("click", () => followed && api.download({
	...followed.parameters, partial: String(Boolean(followed.answer && !followed.answer.report.complete)),
}).catch(showFailure));
