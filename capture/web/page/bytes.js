// Captured bytes as text or hex. Only printable ASCII is shown as itself, so that nothing which was
// captured can hide, reorder or imitate what is around it.

const HEX_ROW = 16;

/**
 * @param {string} base64
 * @returns {string} a character for each byte
 */
export function decode(base64) {
	return atob(base64);
}

/** @param {string} bytes */
export function asText(bytes) {
	return bytes.replace(/\r\n/g, "\n").replace(/[^\t\n -~]/g, "·");
}

/**
 * @param {string} bytes
 * @param {number} offset of the first
 */
export function asHex(bytes, offset) {
	/** @type {(number: number, digits: number) => string} */
	const hex = (number, digits) => number.toString(16).padStart(digits, "0");
	const rows = [];
	for (let at = 0; at < bytes.length; at += HEX_ROW) {
		const row = bytes.slice(at, at + HEX_ROW);
		const digits = [...row].map(byte => hex(byte.charCodeAt(0), 2)).join(" ");
		rows.push(`${hex(offset + at, 8)}  ${digits.padEnd(3 * HEX_ROW)} ${row.replace(/[^ -~]/g, "·")}`);
	}
	return rows.join("\n");
}

/** @param {string} name one that came from the network */
export function asName(name) {
	return name.replace(/[^ -~]/gu, character => `\\u{${(character.codePointAt(0) || 0).toString(16)}}`);
}
