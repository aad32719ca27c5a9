// The plots of all guests' reads and writes.

/** @import {Point, Rate, Traffic} from './types.js' */
import {el, fill} from './dom.js';
import {duration, iops, latency, speed} from './format.js';

/**
 * @typedef {object} Measure
 * @property {string} title
 * @property {(rate: Rate) => number | null} of It is null where there is nothing to measure.
 * @property {(value: number) => string} write
 * @property {(most: number) => number} ceiling A round number for the top of the plot.
 */

/** @type {(most: number) => number} */
const decimal = (most) => {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([1, 2, 4, 6].find((step) => step * power >= most) ?? 10);
};

/** @type {Measure[]} */
const measures = [
  {title: 'IOPS', of: (r) => r.requests_per_second, write: iops, ceiling: (most) => decimal(Math.max(most, 10))},
  {title: 'Throughput', of: (r) => r.bytes_per_second, write: speed, ceiling: (most) => 2 ** Math.max(Math.ceil(Math.log2(most)), 20)},
  {title: 'Latency, 99th percentile', of: (r) => r.p99_seconds || null, write: latency, ceiling: (most) => decimal(Math.max(most, 1e-3))},
];

/** A plot widens from this many seconds as its points come in. */
const shortestSpan = 15;

/** @type {('read' | 'write')[]} */
const kinds = ['read', 'write'];

/**
 * @param {Traffic} traffic
 * @returns {void}
 */
export function showPlots(traffic) {
  const silent = traffic.now?.silent ?? [];
  fill('coverage', [silent.length > 0 && `without ${silent.join(', ')}`]);
  fill('plots', measures.map((measure) => plot(measure, traffic)));
}

/**
 * @param {Measure} measure
 * @param {Traffic} traffic
 * @returns {Element}
 */
function plot({title, of, write, ceiling}, {now, points}) {
  const span = Math.max(points[0]?.age ?? 0, shortestSpan);
  const top = ceiling(Math.max(0, ...points.flatMap((p) => kinds.map((kind) => of(p[kind]) ?? 0))));
  const legend = kinds.map((kind) => {
    const value = now && of(now.total[kind]);
    return el(`span.key.${kind}`, [el('span.faint', [`${kind} `]), el('strong', [value === null ? '–' : write(value)])]);
  });
  const lines = kinds.flatMap((kind) => runs(points, (p) => of(p[kind])).flatMap((run) => {
    const corners = run.map(([age, value]) => [100 - (100 * age) / span, 100 - (100 * value) / top].map((n) => n.toFixed(2)));
    const d = `M${corners[0]}L${corners.join(' ')}`;
    return [el(`path.area.${kind}`, [], {d: `${d}V100H${corners[0][0]}Z`}), el(`path.curve.${kind}`, [], {d})];
  }));
  return el('figure.card', [
    el('h3', [title]),
    el('p.legend', legend),
    el('div.plot', [
      el('svg', [el('path.rule', [], {d: 'M0 0H100M0 50H100M0 100H100'}), ...lines], {viewBox: '0 0 100 100', preserveAspectRatio: 'none', 'aria-hidden': 'true'}),
      el('span.tick.top', [write(top)]),
      el('span.tick.middle', [write(top / 2)]),
    ]),
    el('p.split.axis', [el('span', [`${duration(span)} ago`]), el('span', ['latest'])]),
  ]);
}

/**
 * Cuts a line wherever nothing was measured.
 * @param {Point[]} points Oldest first.
 * @param {(point: Point) => number | null} of
 * @returns {[age: number, value: number][][]}
 */
function runs(points, of) {
  /** @type {[number, number][][]} */
  const all = [];
  let lastAge = Infinity;
  for (const point of points) {
    const value = of(point);
    if (value === null) continue;
    if (lastAge - point.age > point.seconds + 0.1) all.push([]);
    all[all.length - 1].push([point.age, value]);
    lastAge = point.age;
  }
  return all;
}
