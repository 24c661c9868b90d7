// The search form. Its state lives in the address, so a search can be bookmarked and gone back to.

import { Refusal } from "./api.js";
import { element, find, part } from "./dom.js";

/** @typedef {import("./api.js").Parameters} Parameters */

/** @type {Record<string, HTMLInputElement | HTMLSelectElement>} */
const fields = {
	q: find("q", HTMLInputElement),
	from: find("from", HTMLInputElement),
	to: find("to", HTMLInputElement),
	streams: find("streams", HTMLSelectElement),
	scope: find("scope", HTMLSelectElement),
	by: find("by", HTMLSelectElement),
	order: find("order", HTMLSelectElement),
	view: find("view", HTMLInputElement),
};

/** @returns {Parameters} what was last searched for, whatever has been typed since */
export function searched() {
	const stored = new URLSearchParams(location.hash.slice(1));
	return Object.fromEntries(Object.keys(fields).map(name => [name, stored.get(name) || ""]));
}

/** @returns {Parameters} which packets were searched for, as the API takes it */
export function query() {
	const { q, from, to, streams, scope } = searched();
	return { q, from, to, zone: "UTC", streams, scope };
}

/** @param {string[]} names */
export function offerStreams(names) {
	const chosen = searched().streams;
	const offered = [...new Set(["", ...names, chosen])];
	const select = find("streams", HTMLSelectElement);
	if (offered.join() !== [...select.options].map(option => option.value).join() || !select.length) {
		select.replaceChildren(...offered.map(name => new Option(name || "All streams", name)));
		select.value = chosen;
	}
}

export function show() {
	for (const [name, value] of Object.entries(searched())) {
		fields[name].value = value;
		fields[name].removeAttribute("aria-invalid");
	}
	for (const tab of part("tabs").querySelectorAll("button")) {
		tab.setAttribute("aria-pressed", String(tab.value === searched().view));
	}
	part("problem").hidden = true;
}

/**
 * Searches for what the form holds, with these changes.
 * @param {Parameters} changes
 */
export function submit(changes) {
	const typed = Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, field.value]));
	const given = Object.entries({ ...typed, ...changes }).filter(([, value]) => value);
	const hash = new URLSearchParams(given).toString();
	if (hash !== location.hash.slice(1)) {
		history.pushState(null, "", `#${hash}`);
	}
	dispatchEvent(new PopStateEvent("popstate"));
}

/** @param {string[]} tests those that the query lacks are added to it */
export function refine(tests) {
	const earlier = searched().q.trim();
	const base = /\bor\b|\|\|/i.test(earlier.replace(/\([^()]*\)/g, "")) ? `(${earlier})` : earlier;
	const present = base.replace(/\(.*\)/, "").split(" and ");
	const added = [...new Set(tests)].filter(test => !present.includes(test));
	submit({ q: [base, ...added].filter(Boolean).join(" and ") });
}

/**
 * The server counts bytes of UTF-8.
 * @param {import("./api.js").Fault} fault
 */
function markFault(fault) {
	const bytes = new TextEncoder().encode(searched().q);
	/** @type {(start: number, end?: number) => string} */
	const text = (start, end) => new TextDecoder().decode(bytes.slice(start, end));
	const end = fault.offset + fault.length;
	const input = find("q", HTMLInputElement);
	input.focus();
	input.setSelectionRange(text(0, fault.offset).length, text(0, end).length);
	return element("code", "",
		text(0, fault.offset), element("mark", "", text(fault.offset, end) || " "), text(end));
}

/** @param {Error} error */
export function showProblem(error) {
	const problem = part("problem");
	if (!(error instanceof Refusal)) {
		problem.replaceChildren("The monitor did not finish its answer. Is hyperion-capture running?");
	} else if (error.fault) {
		problem.replaceChildren(markFault(error.fault), error.fault.message);
	} else {
		problem.replaceChildren(error.message);
	}
	if (error instanceof Refusal && error.parameter && error.parameter in fields) {
		fields[error.parameter].setAttribute("aria-invalid", "true");
	}
	problem.hidden = false;
}

part("search").addEventListener("submit", event => {
	event.preventDefault();
	submit({});
});
for (const name of ["streams", "scope", "by", "order"]) {
	fields[name].addEventListener("change", () => submit({}));
}
for (const preset of part("presets").querySelectorAll("button")) {
	preset.addEventListener("click", () => submit({ from: preset.value, to: "" }));
}
for (const tab of part("tabs").querySelectorAll("button")) {
	tab.addEventListener("click", () => submit({ view: tab.value }));
}
