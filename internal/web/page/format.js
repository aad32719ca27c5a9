// Writes numbers for people.

/**
 * @param {number} n
 * @returns {string} To three digits, or as a whole number.
 */
export function number(n) {
  return n.toLocaleString('en', {maximumFractionDigits: n < 10 ? 2 : n < 100 ? 1 : 0});
}

/**
 * @param {number} bytes
 * @returns {string}
 */
export function size(bytes) {
  let unit = 0;
  for (; bytes >= 1023.5; unit++) bytes /= 1024;
  return unit ? `${number(bytes)} ${'KMGTPE'[unit - 1]}iB` : `${Math.round(bytes)} B`;
}

/**
 * @param {number} bytes In a second.
 * @returns {string}
 */
export function speed(bytes) {
  return `${size(bytes)}/s`;
}

/**
 * @param {number} requests In a second.
 * @returns {string}
 */
export function iops(requests) {
  return number(Math.round(requests));
}

/**
 * @param {number} seconds
 * @returns {string}
 */
export function latency(seconds) {
  if (seconds < 1e-3) return `${Math.round(seconds * 1e6)} µs`;
  return seconds < 1 ? `${number(seconds * 1e3)} ms` : `${number(seconds)} s`;
}

/**
 * @param {number} seconds
 * @returns {string}
 */
export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${number(Math.round(seconds / 360) / 10)} h`;
}

/**
 * @param {number} n
 * @param {string} noun The singular of a regular one.
 * @returns {string}
 */
export function count(n, noun) {
  return `${number(n)} ${noun}${n === 1 ? '' : 's'}`;
}
