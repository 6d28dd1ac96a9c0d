const whole = new Intl.NumberFormat("en");

/** @param {number} n */
export const count = (n) => whole.format(n);

/** @type {(n: number, noun: string) => string} */
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/**
 * Rounds down, so that 100% means all.
 * @type {(part: number, all: number) => string}
 */
export const percent = (part, all) => (all ? `${Math.floor((part / all) * 1000) / 10}%` : "–");

/** @type {<T>(items: T[], of: (item: T) => number) => number} */
export const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);

/** @type {[number, string][]} */
const units = [[86400, "d"], [3600, "h"], [60, "m"], [1, "s"]];

/**
 * Returns a duration in its two largest units, as in "3m 20s".
 * @param {number} seconds
 */
export function span(seconds) {
  const i = units.findIndex(([size]) => seconds >= size);
  if (i < 0) return seconds > 0 ? `${Math.ceil(seconds * 1000)}ms` : "0s";
  const [[size, unit], smaller] = units.slice(i);
  const rest = smaller ? Math.floor((seconds % size) / smaller[0]) : 0;
  return `${Math.floor(seconds / size)}${unit}${rest ? ` ${rest}${smaller[1]}` : ""}`;
}

// Ages go by the database's clock, which the browser's may differ from.
let skew = 0;

/** @param {string} now */
export function setClock(now) {
  skew = Date.parse(now) - Date.now();
}

/** @param {string} time */
export const secondsSince = (time) => Math.trunc((Date.now() + skew - Date.parse(time)) / 1000);

/** @param {string} time */
export const ago = (time) => (secondsSince(time) < 1 ? "just now" : `${span(secondsSince(time))} ago`);
