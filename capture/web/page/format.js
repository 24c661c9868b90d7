// Figures as people read them. Times are milliseconds since 1970, and are shown in UTC.

/** @param {number} number */
export function count(number) {
	return number.toLocaleString("en-US");
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function counted(number, noun) {
	return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/**
 * @param {number} value
 * @param {number} base
 * @param {string[]} units
 */
export function scaled(value, base, units) {
	let power = 0;
	for (; value >= 999.5 && power < units.length - 1; power++) {
		value /= base;
	}
	return `${Number(value.toPrecision(3))} ${units[power]}`;
}

/** @param {number} bytes */
export function size(bytes) {
	return scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
}

/** @param {number} milliseconds */
export function duration(milliseconds) {
	/** @type {[number, string][]} */
	const units = [[86400e3, "d"], [3600e3, "h"], [60e3, "min"], [1e3, "s"]];
	const [length, name] = units.find(unit => milliseconds >= unit[0]) || [1, "ms"];
	return `${Number((milliseconds / length).toPrecision(3))} ${name}`;
}

/** @param {number} milliseconds */
export function time(milliseconds) {
	return new Date(milliseconds).toISOString().replace("T", " ").replace(/(\.000)?Z/, "");
}

/** @param {string | null} text an RFC 3339 time */
export function toTheSecond(text) {
	return text ? text.slice(0, 19).replace("T", " ") : "–";
}

/** @param {string} text an RFC 3339 time in UTC with nine decimals */
export function nextNanosecond(text) {
	const nanoseconds = Number(text.slice(20, 29)) + 1;
	const second = new Date(Date.parse(`${text.slice(0, 19)}Z`) + (nanoseconds === 1e9 ? 1e3 : 0));
	return `${second.toISOString().slice(0, 20)}${String(nanoseconds % 1e9).padStart(9, "0")}Z`;
}

/**
 * @param {string} address
 * @param {number | null | undefined} port
 */
export function endpoint(address, port) {
	if (typeof port !== "number") {
		return address;
	}
	return address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`;
}
