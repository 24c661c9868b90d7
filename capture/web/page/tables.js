// The rankings, the lists of flows and packets, and the streams.

import { asName } from "./bytes.js";
import { openFlow, openPacket } from "./detail.js";
import { element, fillTable, part } from "./dom.js";
import { refine, searched } from "./form.js";
import * as format from "./format.js";

/**
 * @typedef {import("./api.js").Amount} Amount
 * @typedef {import("./api.js").Flow} Flow
 * @typedef {import("./api.js").Packet} Packet
 * @typedef {import("./api.js").Status} Status
 */

/**
 * @param {string} text
 * @param {string[]} tests
 */
function refiner(text, tests) {
	const button = element("button", "link", text);
	button.title = `Keep only ${tests.join(" and ")}`;
	button.addEventListener("click", event => {
		event.stopPropagation();
		refine(tests);
	});
	return button;
}

/** @type {(flow: Flow, between: string) => string} */
const flowText = (flow, between) => [flow.protocol, format.endpoint(flow.source, flow.source_port),
	between, format.endpoint(flow.destination || "?", flow.destination_port)].join(" ");

/** @param {Flow} flow */
function flowTests(flow) {
	const hosts = [flow.source, flow.destination].filter(Boolean);
	const ports = [flow.source_port, flow.destination_port].filter(port => typeof port === "number");
	return [/^\d/.test(flow.protocol) ? `proto ${flow.protocol}` : flow.protocol,
		...hosts.map(host => `host ${host}`), ...ports.map(port => `port ${port}`)];
}

/** @type {(by: keyof Amount, value: number) => string} */
const amountText = (by, value) => by === "bytes" ? format.size(value) : format.count(value);

/**
 * @template {Amount} Row
 * @param {string} title
 * @param {Row[]} rows
 * @param {keyof Amount} by
 * @param {(row: Row) => HTMLElement} cell
 */
function showRanking(title, rows, by, cell) {
	const lines = fillTable(`${title.toLowerCase()}s`, [{ title, cell },
		{ title: by === "bytes" ? "Bytes" : "Packets", number: true, cell: row => amountText(by, row[by]) }],
	rows);
	lines.forEach((line, rank) =>
		line.style.setProperty("--share", `${100 * rows[rank][by] / rows[0][by]}%`));
}

/** @param {import("./api.js").Top | null} top */
export function showTop(top) {
	const by = top ? top.by : "bytes";
	const { hosts, ports, flows } = top || { hosts: [], ports: [], flows: [] };
	showRanking("Host", hosts, by, row => refiner(row.host, [`host ${row.host}`]));
	showRanking("Port", ports, by, row => refiner(String(row.port), [`port ${row.port}`]));
	showRanking("Flow", flows, by, row => refiner(flowText(row, "↔"), flowTests(row)));
	part("exactness").textContent = top && `${top.exact ? "Exact" :
		`From summaries: a figure may be low by up to ${amountText(by, top.error_bound)}`
	}. Click one to narrow the query.`;
}

/** @param {Packet} packet */
function details(packet) {
	const undecoded = packet.ether_type ?
		`ether proto 0x${packet.ether_type.toString(16).padStart(4, "0")}` : `link type ${packet.link_type}`;
	return [
		!packet.protocol && undecoded,
		packet.tcp_flags !== undefined && `[${packet.tcp_flags}]`,
		packet.icmp_type !== undefined && `type ${packet.icmp_type} code ${packet.icmp_code}`,
		packet.fragment && "fragment",
		...(packet.tags || []).map(tag => `${tag.type} ${tag.id}`),
		...(packet.outer || []).map(layer => `inside ${flowText(layer, ">")}`),
		...(packet.quoted || []).map(layer => `quoting ${flowText(layer, ">")}`),
	].filter(Boolean).join(", ");
}

/** @type {(address: string | undefined, port: number | null | undefined) => Node | string} */
const endpointCell = (address, port) =>
	address ? refiner(format.endpoint(address, port), [`host ${address}`]) : "";

/** @param {import("./api.js").Report} report */
function cost(report) {
	const { monitors } = report;
	return monitors ? `Asked ${monitors.asked.length} of ${format.counted(monitors.known, "monitor")}.` :
		`Read ${format.size(report.bytes_read)} of ${format.size(report.archive_bytes)}.`;
}

/**
 * @param {HTMLElement[]} lines
 * @param {(row: number) => void} open
 */
function openOnClick(lines, open) {
	lines.forEach((line, row) => {
		line.className = "opens";
		line.tabIndex = 0;
		// Dragging across a row selects its text, to be copied.
		line.addEventListener("click", () => String(getSelection()) || open(row));
		line.addEventListener("keydown", event => {
			if (event.key === "Enter" && event.target === line) {
				event.preventDefault();
				open(row);
			}
		});
	});
}

/** @type {(row: {monitor?: string, stream?: string}) => string} */
const originText = row => [row.monitor, row.stream].filter(Boolean).join("/");

/**
 * @param {import("./api.js").Flows | null} listing
 * @param {string} since the time at which the listing starts, if that is later than the search's
 */
export function showFlows(listing, since) {
	const flows = listing ? listing.flows : [];
	const origins = new Set(flows.map(originText));
	/** @type {import("./dom.js").Column<import("./api.js").ListedFlow>[]} */
	const origin = [{ title: searched().scope === "all" ? "Monitor/stream" : "Stream", cell: originText }];
	const lines = fillTable("conversations", [
		{ title: "Start (UTC)", cell: flow => format.toTheSecond(flow.start) },
		...origins.size > 1 || searched().scope === "all" ? origin : [],
		{ title: "Protocol", cell: flow => flow.protocol },
		{ title: "Source", cell: flow => format.endpoint(flow.source, flow.source_port) },
		{ title: "Destination", cell: flow => format.endpoint(flow.destination, flow.destination_port) },
		{ title: "Duration", number: true, cell: flow => format.duration(flow.duration * 1e3) },
		{ title: "Packets", number: true, cell: flow => format.count(flow.packets) },
		{ title: "Sent", number: true, cell: flow => format.size(flow.source_bytes) },
		{ title: "Received", number: true, cell: flow => format.size(flow.destination_bytes) },
		{ title: "State", cell: flow => flow.state || "" },
		{ title: "Names", cell: flow => flow.names.map(asName).join(", ") },
	], flows);
	openOnClick(lines, row => openFlow(flows[row]));
	part("listed").textContent = listing && [listing.next ? `${format.count(flows.length)} of ` : "",
		format.counted(listing.total, "flow"), since && ` since ${format.time(Date.parse(since))} UTC`,
		`. ${cost(listing.report)}`, flows.length ? " Click one to read it." : ""].join("");
}

/** @param {import("./api.js").Listing | null} listing */
export function showPackets(listing) {
	const packets = listing ? listing.packets : [];
	const lines = fillTable("packets", [
		{ title: "Time (UTC)", cell: packet => packet.time.slice(0, 26).replace("T", " ") },
		{
			title: searched().scope === "all" ? "Monitor/stream" : "Stream",
			cell: originText,
		},
		{ title: "Source", cell: packet => endpointCell(packet.source, packet.source_port) },
		{ title: "Destination", cell: packet => endpointCell(packet.destination, packet.destination_port) },
		{ title: "Protocol", cell: packet => packet.protocol || "" },
		{ title: "Length", number: true, cell: packet => String(packet.length) },
		{ title: "Details", cell: details },
	], packets);
	openOnClick(lines, row => openPacket(packets.slice(0, row + 1), details(packets[row])));
	const listed = format.counted(packets.length, "packet");
	part("listed").textContent = listing &&
		`${listing.limited ? "The first " : ""}${listed}. ${cost(listing.report)}`;
}

/**
 * The archive remembers losses for as long as it holds their time; the recorder knows their causes.
 * @param {import("./api.js").Stream} stream
 * @param {import("./api.js").Interface[]} feeding
 */
function dropsCell(stream, feeding) {
	const causes = feeding.flatMap(each => Object.entries(each.dropped)).filter(([, packets]) => packets);
	const detail = causes.map(([cause, packets]) => `${cause} ${format.count(packets)}`).join(", ");
	return element("span", stream.missed_packets || detail ? "bad" : "",
		format.count(stream.missed_packets), detail && ` (since start: ${detail})`);
}

/** @param {import("./api.js").Stream} stream */
function retention({ first, last }) {
	return first && last ? format.duration(Date.parse(last) - Date.parse(first)) : "–";
}

/** @param {import("./api.js").Interface[]} interfaces */
function interfaceNames(interfaces) {
	return interfaces.map(each => each.name + (each.up ? "" : " (down)")).join(", ");
}

/** @param {Status} status */
export function showStatus({ volume, streams, recorder }) {
	const interfaces = recorder ? recorder.interfaces : [];
	/** @type {(stream: {name: string}) => typeof interfaces} */
	const feeding = stream => interfaces.filter(each => each.stream === stream.name);
	fillTable("retention", [
		{ title: "Stream", cell: stream => stream.name },
		{ title: "Interface", cell: stream => interfaceNames(feeding(stream)) || "–" },
		{ title: "Oldest (UTC)", cell: stream => format.toTheSecond(stream.first) },
		{ title: "Newest (UTC)", cell: stream => format.toTheSecond(stream.last) },
		{ title: "Retention", number: true, cell: retention },
		{ title: "Held", number: true, cell: stream => format.size(stream.held_bytes) },
		{ title: "Guaranteed", number: true, cell: stream => format.size(stream.guarantee) },
		{ title: "Packets", number: true, cell: stream => format.count(stream.packets) },
		{ title: "Dropped", number: true, cell: stream => dropsCell(stream, feeding(stream)) },
	], streams);

	const held = streams.reduce((total, stream) => total + stream.held_bytes, 0);
	part("volume").textContent = `${format.size(held)} held of ${format.size(volume.size)}`;

	const missed = streams.reduce((total, stream) => total + stream.missed_packets, 0);
	const troubles = [missed && `${format.counted(missed, "packet")} dropped`,
		recorder && !recorder.online && `the volume is away: ${recorder.problem}`];
	part("recorder").replaceChildren(
		interfaces.length ? `Recording ${interfaceNames(interfaces)}` : "Not recording",
		...troubles.filter(Boolean).flatMap(trouble => ["; ", element("span", "bad", String(trouble))]));
}
