// Builds the page from nodes alone. A string always becomes text, never markup.

/** @typedef {Node | string} Content */

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
	const found = document.getElementById(id);
	if (!(found instanceof type)) {
		throw new Error(`the page lacks #${id}`);
	}
	return found;
}

/** @param {string} id */
export function part(id) {
	return find(id, HTMLElement);
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {...Content} children
 */
export function element(tag, className, ...children) {
	const made = document.createElement(tag);
	if (className) {
		made.className = className;
	}
	made.append(...children);
	return made;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...Content} children
 */
export function shape(tag, attributes, ...children) {
	const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
	for (const [name, value] of Object.entries(attributes)) {
		made.setAttribute(name, String(value));
	}
	made.append(...children);
	return made;
}

/**
 * @template Row
 * @typedef {{title: string, number?: boolean, cell: (row: Row) => Content}} Column
 */

/**
 * @template Row
 * @param {string} id
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @returns {HTMLElement[]} the element of each row
 */
export function fillTable(id, columns, rows) {
	/** @type {(tag: string, content: (column: Column<Row>) => Content) => HTMLElement} */
	const line = (tag, content) => element("tr", "",
		...columns.map(column => element(tag, column.number ? "number" : "", content(column))));
	const lines = rows.map(row => line("td", column => column.cell(row)));
	part(id).replaceChildren(
		element("thead", "", line("th", column => column.title)), element("tbody", "", ...lines));
	return lines;
}
