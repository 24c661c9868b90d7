// Says what answers lack: their gaps, and their warnings.

import { element } from "./dom.js";
import * as format from "./format.js";

/**
 * @typedef {import("./api.js").Gap} Gap
 * @typedef {import("./api.js").Report} Report
 */

const SHOWN_AT_ONCE = 4;
/** @type {Record<string, string>} */
const CAUSES = {
	"not-recorded": "not recorded",
	interface: "missed by the interface",
	kernel: "dropped by the kernel",
	buffer: "dropped while the volume was away or too slow",
	"too-large": "too large for the volume's blocks",
	cutoff: "left out beyond the flow cutoff",
	duplicate: "left out as duplicates",
	expired: "overwritten",
	overwritten: "overwritten during the query",
	damaged: "lost to damage",
};

/**
 * These are one total for a stream's life, and not a time in which it heard nothing.
 * @param {Gap} gap
 */
export function isOnPurpose(gap) {
	return gap.cause === "cutoff" || gap.cause === "duplicate";
}

/** @param {Gap} gap */
export function gapText(gap) {
	const [from, to] = [gap.from, gap.to].map(format.toTheSecond);
	const when = !gap.from ? "" :
		Date.parse(gap.from) ? ` from ${from} to ${to} UTC` : ` before ${to} UTC`;
	const what = gap.packets ? format.counted(gap.packets, "packet") : "packets";
	const why = gap.cause === "interface" && !gap.packets ?
		"missed while the interface was down, gone or without carrier" : CAUSES[gap.cause] || gap.cause;
	return `${[gap.monitor, gap.stream].filter(Boolean).join("/")}${when}: ${what} ${why}`;
}

/** @param {Report[]} reports */
export function isIncomplete(reports) {
	return reports.some(report => !report.complete);
}

/**
 * @param {HTMLElement} list
 * @param {Report[]} reports
 */
export function showNotices(list, reports) {
	const gaps = reports.flatMap(report => report.gaps);
	const texts = new Set([...reports.flatMap(report => report.warnings),
		...[...gaps.filter(isOnPurpose), ...gaps].map(gapText)]);
	const items = [...texts].map(text => element("li", "", text));
	const rest = items.splice(SHOWN_AT_ONCE);
	if (rest.length) {
		items.push(element("li", "", element("details", "",
			element("summary", "", `and ${rest.length} more`), element("ul", "", ...rest))));
	}
	if (isIncomplete(reports)) {
		items.unshift(element("li", "bad", "This answer is incomplete, and so will a download be."));
	}
	list.replaceChildren(...items);
	list.hidden = !items.length;
}
