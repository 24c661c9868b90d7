// Chooses spans of time from a timeline, and asks again where its buckets are too coarse.

import * as api from "./api.js";

const BUCKETS = "180";
const MOST_ROUNDS = 4;
const SHORTEST_SPAN_MS = 200;
/** Listing flows reads their packets, so it is not done for more unless that is asked for. */
const MOST_PACKETS = 2e6;

/** @type {(parameters: api.Parameters, signal: AbortSignal) => Promise<api.Timeline>} */
const ask = (parameters, signal) =>
	api.timeline({ ...parameters, split: "protocol", buckets: BUCKETS }, signal);

/** @type {(timeline: api.Timeline) => number[]} the packets in each bucket */
const countsOf = ({ series }) => (series.length ? series[0].packets : []).map((_, bucket) =>
	series.reduce((total, each) => total + each.packets[bucket], 0));

/** @type {(timeline: api.Timeline, bucket: number) => number} */
const startOf = (timeline, bucket) => Date.parse(timeline.from || "") + bucket * timeline.step_seconds * 1e3;

/** @param {number} milliseconds */
function iso(milliseconds) {
	return new Date(Math.max(milliseconds, 0)).toISOString();
}

/**
 * A timeline of the time in which the result has packets, unless both ends were given. Its report
 * is still that of the whole search.
 * @param {api.Parameters} parameters
 * @param {AbortSignal} signal
 */
export async function fittedTimeline(parameters, signal) {
	let timeline = await ask(parameters, signal);
	for (let round = 0; round < MOST_ROUNDS && !(parameters.from && parameters.to); round++) {
		const counts = countsOf(timeline);
		const used = counts.map(Boolean);
		const [first, end] = [used.indexOf(true), used.lastIndexOf(true) + 1];
		const [start, stop] = [startOf(timeline, first), startOf(timeline, end)];
		const margin = Math.max(SHORTEST_SPAN_MS - (stop - start), 0) / 2;
		const [from, to] = [Math.floor(start - margin), Math.ceil(stop + margin)];
		if (!end || to - from > 0.7 * counts.length * timeline.step_seconds * 1e3) {
			break;
		}
		// The bucket at an edge may reach beyond a bound that was given, which then stays.
		const closer = await ask({
			...parameters,
			from: parameters.from && from < startOf(timeline, 1) ? parameters.from : iso(from),
			to: parameters.to && to > startOf(timeline, counts.length - 1) ? parameters.to : iso(to),
		}, signal);
		if (!closer.report.complete) {
			break;
		}
		timeline = { ...closer, report: timeline.report };
	}
	return timeline;
}

/**
 * @param {api.Timeline} timeline of the search
 * @param {api.Parameters} parameters
 * @param {AbortSignal} signal
 * @param {number} most
 * @returns {Promise<string>} the time from which it has about so many packets; empty if it has no more
 */
export async function recentStart(timeline, parameters, signal, most = MOST_PACKETS) {
	let from = "";
	for (let round = 0; round < MOST_ROUNDS; round++) {
		const counts = countsOf(timeline);
		let [first, total] = [counts.length, 0];
		while (first && (!total || total + counts[first - 1] <= most)) {
			total += counts[--first];
		}
		if (counts.slice(0, first).some(Boolean)) {
			from = iso(Math.floor(startOf(timeline, first)));
		}
		if (total <= most || !from) {
			break;
		}
		timeline = await ask({ ...parameters, from }, signal);
	}
	return from;
}
