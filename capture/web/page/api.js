// The HTTP API, and the shapes of its answers. The token lasts as long as the browser's tab.

/**
 * @typedef {Record<string, string>} Parameters
 * @typedef {{stream: string, monitor?: string, cause: string, from: string | null,
 *     to: string | null, packets: number | null}} Gap
 * @typedef {{complete: boolean, gaps: Gap[], warnings: string[], bytes_read: number,
 *     archive_bytes: number, monitors?: {known: number, asked: string[]}}} Report
 * @typedef {{packets: number, bytes: number}} Amount
 * @typedef {{protocol: string, source: string, destination?: string,
 *     source_port?: number | null, destination_port?: number | null}} Flow
 * @typedef {{by: keyof Amount, exact: boolean, error_bound: number, report: Report,
 *     hosts: (Amount & {host: string})[], ports: (Amount & {port: number})[],
 *     flows: (Amount & Flow)[]}} Top
 * @typedef {{name: string, packets: number[], bytes: number[]}} Series
 * @typedef {{from: string | null, step_seconds: number, series: Series[],
 *     report: Report}} Timeline
 * @typedef {Partial<Flow> & {time: string, monitor?: string, stream?: string, length: number,
 *     link_type: number, ether_type?: number, tcp_flags?: string, icmp_type?: number,
 *     icmp_code?: number, fragment?: boolean, outer?: Flow[], quoted?: Flow[],
 *     tags?: {type: string, id: number}[]}} Packet
 * @typedef {{packets: Packet[], limited: boolean, report: Report}} Listing
 * @typedef {Flow & Amount & {start: string, end: string, duration: number, state: string | null,
 *     destination: string, source_bytes: number, destination_bytes: number, names: string[],
 *     community_id: string, stream: string, monitor?: string}} ListedFlow
 * @typedef {{total: number, flows: ListedFlow[], next: string | null, report: Report}} Flows
 * @typedef {{from: string, time: string, offset: number, length: number, data?: string}} Piece
 * @typedef {{flow: ListedFlow | null, pieces: Piece[], limited: boolean,
 *     report: Report}} Conversation
 * @typedef {{name: string, offset: number, fields: Record<string, string | number>}} Header
 * @typedef {{packet: {length: number, headers: Header[], data: string} | null,
 *     report: Report}} Headers
 * @typedef {{name: string, guarantee: number, held_bytes: number, packets: number,
 *     first: string | null, last: string | null, missed_packets: number}} Stream
 * @typedef {{name: string, stream: string, up: boolean,
 *     dropped: Record<string, number>}} Interface
 * @typedef {{online: boolean, problem: string | null, interfaces: Interface[]}} Recorder
 * @typedef {{volume: {size: number, unreserved: number}, streams: Stream[],
 *     recorder: Recorder | null, scopes: string[]}} Status
 * @typedef {{message: string, offset: number, length: number}} Fault
 */

const TOKEN_KEY = "hyperion-token";

export class Refusal extends Error {
	/**
	 * @param {number} code
	 * @param {{error: string, parameter?: string, fault?: Fault}} body
	 */
	constructor(code, body) {
		super(body.error);
		this.code = code;
		this.parameter = body.parameter;
		this.fault = body.fault;
	}
}

export function hasToken() {
	return sessionStorage.getItem(TOKEN_KEY) !== null;
}

/** @param {string} token */
export function setToken(token) {
	// A header cannot carry other characters, and no token has them.
	sessionStorage.setItem(TOKEN_KEY, token.trim().replace(/[^!-~]/g, "?"));
}

export function forgetToken() {
	sessionStorage.removeItem(TOKEN_KEY);
}

/**
 * @param {string} route
 * @param {Parameters} parameters
 */
function address(route, parameters) {
	const given = Object.entries(parameters).filter(([, value]) => value);
	return `api/v1/${route}?${new URLSearchParams(given)}`;
}

/**
 * Waits its turn while the monitor runs as many queries as it may.
 * @param {string} url
 * @param {RequestInit} options
 */
async function send(url, options) {
	const headers = { Authorization: `Bearer ${sessionStorage.getItem(TOKEN_KEY)}` };
	for (let tries = 1; ; tries++) {
		const response = await fetch(url, { ...options, headers });
		if (response.ok) {
			return response;
		}
		const body = await response.json().catch(() => ({ error: response.statusText }));
		if (response.status !== 429 || tries === 15) {
			throw new Refusal(response.status, body);
		}
	}
}

/** @returns {Promise<Status>} */
export async function status() {
	return (await send(address("status", {}), {})).json();
}

/**
 * @template Answer
 * @typedef {(parameters: Parameters, signal: AbortSignal) => Promise<Answer>} Question
 */

/** @type {<Answer>(route: string) => Question<Answer>} */
const question = route => async (parameters, signal) =>
	(await send(address(route, parameters), { signal })).json();

/** @type {Question<Timeline>} */
export const timeline = question("timeline");
/** @type {Question<Top>} */
export const top = question("top");
/** @type {Question<Flows>} */
export const flows = question("flows");
/** @type {Question<Conversation>} */
export const follow = question("follow");
/** @type {Question<Headers>} */
export const headers = question("headers");

/**
 * @param {Parameters} parameters
 * @param {AbortSignal} signal
 * @returns {Promise<Listing>}
 */
export async function packets(parameters, signal) {
	const response = await send(address("packets", { ...parameters, format: "json" }), { signal });
	const lines = (await response.text()).trim().split("\n").map(line => JSON.parse(line));
	return { ...lines.pop(), packets: lines };
}

/**
 * The browser writes the answer straight to disk, however large it is.
 * @param {Parameters} parameters
 */
export async function download(parameters) {
	const { ticket } = await (await send(address("tickets", {}), { method: "POST" })).json();
	const link = document.createElement("a");
	link.href = address("packets", { ...parameters, ticket });
	link.download = "";
	link.click();
}
