// Stacked bars of traffic over time. Dragging across them, or clicking one, zooms in.

import { element, find, part, shape } from "./dom.js";
import { searched, submit } from "./form.js";
import * as format from "./format.js";
import { gapText, isOnPurpose } from "./notices.js";

/**
 * @typedef {{name: string, colour: number, values: number[]}} Layer
 * @typedef {{start: number, step: number, buckets: number, layers: Layer[],
 *     inPackets: boolean, gaps: import("./api.js").Gap[]}} Chart
 */

const MARGIN = { left: 76, right: 8, top: 8, bottom: 20 };
const COLOURED = ["tcp", "udp", "icmp", "icmp6"];
const DAY = 86400e3;
const TICK_STEPS = [1, 2, 5, 10, 20, 50, 100, 200, 500,
	...[1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600, 43200].map(s => s * 1e3)];

const svg = find("timeline", SVGSVGElement);
const selection = shape("rect", { class: "selection", y: MARGIN.top, width: 0 });
/** @type {Chart | null} */
let chart = null;
/** @type {number | null} the bucket at which a drag began */
let anchor = null;

/** @param {number[]} values */
function sum(values) {
	return values.reduce((total, value) => total + value, 0);
}

function plotWidth() {
	return Math.max(svg.clientWidth - MARGIN.left - MARGIN.right, 1);
}

function plotHeight() {
	return svg.clientHeight - MARGIN.top - MARGIN.bottom;
}

/** @type {(shown: Chart, bucket: number) => number} */
const xOf = (shown, bucket) => MARGIN.left + bucket / shown.buckets * plotWidth();

/** @type {(shown: Chart, value: number) => number} bits or packets a second */
const rateOf = (shown, value) => value * (shown.inPackets ? 1 : 8) / (shown.step / 1e3);

/** @type {(shown: Chart, rate: number) => string} */
const rateText = (shown, rate) => format.scaled(rate, 1000,
	["", "k", "M", "G", "T"].map(prefix => prefix + (shown.inPackets ? "pps" : "bit/s")));

/** @param {number} rate */
function roundUp(rate) {
	const unit = 10 ** Math.floor(Math.log10(rate));
	return unit * ([1, 1.5, 2, 3, 4, 5, 6, 8].find(factor => factor * unit >= rate) || 10);
}

/** @type {(shown: Chart, ceiling: number) => Element[]} */
const rateAxis = (shown, ceiling) => [0, 0.5, 1].flatMap(share => {
	const y = Math.round(MARGIN.top + (1 - share) * plotHeight()) + 0.5;
	return [shape("line", { x1: MARGIN.left, x2: xOf(shown, shown.buckets), y1: y, y2: y }),
		shape("text", { x: MARGIN.left - 8, y: y + 4, "text-anchor": "end" },
			share ? rateText(shown, share * ceiling) : "0")];
});

/** @param {Chart} shown */
function timeAxis(shown) {
	const span = shown.buckets * shown.step;
	const least = span / plotWidth() * 110;
	const step = TICK_STEPS.find(each => each >= least) || Math.ceil(least / DAY) * DAY;
	const base = MARGIN.top + plotHeight();
	const ticks = [];
	for (let time = Math.ceil(shown.start / step) * step; time < shown.start + span; time += step) {
		const x = xOf(shown, (time - shown.start) / shown.step);
		const text = new Date(time).toISOString();
		const end = step < 1e3 ? 23 : step < 60e3 ? 19 : 16;
		const label = time % DAY ? text.slice(11, end) : text.slice(0, 10);
		if (x < svg.clientWidth - 36) {
			ticks.push(shape("line", { x1: x, x2: x, y1: base, y2: base + 5 }),
				shape("text", { x, y: base + 17, "text-anchor": "middle" }, label));
		}
	}
	return ticks;
}

/**
 * @param {Chart} shown
 * @param {number} ceiling
 */
function bars(shown, ceiling) {
	const pitch = plotWidth() / shown.buckets;
	const width = pitch > 3 ? pitch - 1 : pitch;
	const tops = new Array(shown.buckets).fill(MARGIN.top + plotHeight());
	return shown.layers.map(layer => {
		const outlines = layer.values.map((value, bucket) => {
			// One packet beside millions must still show.
			const height = value && Math.max(rateOf(shown, value) / ceiling * plotHeight(), 1);
			tops[bucket] -= height;
			return value ? `M${xOf(shown, bucket)} ${tops[bucket]}h${width}v${height}h${-width}z` : "";
		});
		return shape("path", { class: `series-${layer.colour}`, d: outlines.join("") });
	});
}

/** @type {(shown: Chart) => Element[]} */
const gapBands = shown => shown.gaps.flatMap(gap => {
	const [first, end] = [gap.from, gap.to].map(time => (Date.parse(time || "") - shown.start) / shown.step);
	if (!(first < shown.buckets && end > 0)) {
		return [];
	}
	const x = xOf(shown, Math.max(first, 0));
	const width = Math.max(xOf(shown, Math.min(end, shown.buckets)) - x, 2);
	return [shape("rect", { class: "gap", x, width, y: MARGIN.top, height: plotHeight() },
		shape("title", {}, gapText(gap)))];
});

function draw() {
	const shown = chart;
	if (!shown || !shown.layers.length) {
		svg.replaceChildren(shape("text", { x: "50%", y: "50%", "text-anchor": "middle" },
			shown ? "No packets match" : ""));
		part("readout").textContent = "";
		return;
	}
	const totals = shown.layers[0].values.map((_, bucket) =>
		sum(shown.layers.map(layer => layer.values[bucket])));
	const ceiling = roundUp(rateOf(shown, Math.max(...totals)));
	selection.setAttribute("height", String(plotHeight()));
	selection.setAttribute("width", "0");
	const gaps = gapBands(shown);
	svg.replaceChildren(...gaps, ...rateAxis(shown, ceiling), ...timeAxis(shown), ...bars(shown, ceiling),
		selection);
	part("readout").textContent = `${spanText(shown, 0, shown.buckets)}, ` +
		`${format.duration(shown.step)} a bar. Drag or click to zoom in.` +
		(gaps.length ? " The archive has gaps in the shaded times." : "");
}

/** @type {(shown: Chart, first: number, end: number) => string} */
const spanText = (shown, first, end) =>
	`${format.time(shown.start + first * shown.step)} to ${format.time(shown.start + end * shown.step)} UTC`;

/** @type {(shown: Chart, event: PointerEvent) => number} */
const bucketAt = (shown, event) => {
	const share = (event.clientX - svg.getBoundingClientRect().left - MARGIN.left) / plotWidth();
	return Math.min(Math.max(Math.floor(share * shown.buckets), 0), shown.buckets - 1);
};

/** @type {(shown: Chart, event: PointerEvent) => number[]} the first bucket, and one past the last */
const selected = (shown, event) => {
	const ends = [bucketAt(shown, event), anchor === null ? bucketAt(shown, event) : anchor];
	return [Math.min(...ends), Math.max(...ends) + 1];
};

/**
 * @param {Chart} shown
 * @param {number} first
 * @param {number} end
 */
function zoom(shown, first, end) {
	submit({
		from: format.time(Math.max(Math.floor(shown.start + first * shown.step), 0)),
		to: format.time(Math.ceil(shown.start + end * shown.step)),
	});
}

svg.addEventListener("pointerdown", event => {
	if (chart && chart.layers.length && event.button === 0) {
		anchor = bucketAt(chart, event);
		svg.setPointerCapture(event.pointerId);
	}
});
svg.addEventListener("pointermove", event => {
	const shown = chart;
	if (!shown || !shown.layers.length) {
		return;
	}
	const [first, end] = selected(shown, event);
	const amounts = shown.layers.map(layer => {
		const total = sum(layer.values.slice(first, end));
		return `${layer.name} ${shown.inPackets ? format.count(total) : format.size(total)}`;
	});
	selection.setAttribute("x", String(xOf(shown, first)));
	selection.setAttribute("width", String(xOf(shown, end) - xOf(shown, first)));
	part("readout").textContent = `${spanText(shown, first, end)}: ${amounts.join(", ")}`;
});
svg.addEventListener("pointerup", event => {
	if (chart && anchor !== null) {
		const [first, end] = selected(chart, event);
		zoom(chart, first, end);
	}
});
svg.addEventListener("lostpointercapture", () => {
	anchor = null;
});
svg.addEventListener("pointerleave", draw);
new ResizeObserver(draw).observe(svg);
part("zoom-out").addEventListener("click", () => {
	if (chart && chart.buckets) {
		zoom(chart, -chart.buckets, 2 * chart.buckets);
	} else {
		submit({ from: "", to: "" });
	}
});

/**
 * A protocol keeps its colour from one search to the next. The rare ones share a layer.
 * @param {import("./api.js").Series[]} series
 * @param {"packets" | "bytes"} measure
 * @returns {Layer[]}
 */
function layersOf(series, measure) {
	return [...COLOURED, "other"].flatMap((name, colour) => {
		const members = series.filter(each => (COLOURED.includes(each.name) ? each.name : "other") === name);
		const values = (members.length ? members[0][measure] : []).map((_, bucket) =>
			sum(members.map(member => member[measure][bucket])));
		return sum(values) ? [{ name, colour, values }] : [];
	});
}

/** @param {import("./api.js").Timeline | null} timeline */
export function showTimeline(timeline) {
	const { by } = searched();
	const series = timeline ? timeline.series : [];
	/** @type {(measure: "packets" | "bytes") => number} */
	const total = measure => sum(series.map(each => sum(each[measure])));
	chart = timeline && {
		start: Date.parse(timeline.from || ""),
		step: timeline.step_seconds * 1e3,
		buckets: series.length ? series[0].packets.length : 0,
		layers: layersOf(series, by === "packets" ? by : "bytes"),
		inPackets: by === "packets",
		gaps: timeline.report.gaps.filter(gap => !isOnPurpose(gap)),
	};
	part("totals").textContent =
		timeline && `${format.counted(total("packets"), "packet")}, ${format.size(total("bytes"))}`;
	part("legend").replaceChildren(...(chart ? chart.layers : []).map(layer =>
		element("span", `series-${layer.colour}`, layer.name)));
	find("zoom-out", HTMLButtonElement).disabled = !chart;
	draw();
}
