// The top of the page: whether the data is safe, what to do, and the main figures.

/** @import {Margin, Moving, Space, Status, Tone, Verdict} from './types.js' */
import {bar, el, fill} from './dom.js';
import {count, duration, number, size, speed} from './format.js';

/** Each tone has a shape too, for those who do not see its colour. */
const signs = {
  good: 'M6 12.5l4 4 8-9',
  warning: 'M12 6v7.5M12 18v0',
  bad: 'M7 7l10 10M17 7L7 17',
  unknown: 'M8.5 9a3.5 3.5 0 1 1 5.2 3c-1.2.7-1.7 1.2-1.7 2.3M12 18.5v0',
};

/**
 * @param {Verdict} verdict
 * @param {boolean} lost
 * @returns {void}
 */
export function showVerdict({tone, headline, detail}, lost) {
  const sign = el('svg.sign', [el('path', [], {d: signs[tone]})], {viewBox: '0 0 24 24', 'aria-hidden': 'true'});
  const words = el('div', [el('h1', [headline]), el('p', [detail], {'aria-live': 'off'})]);
  fill('verdict', [el(`div.verdict.${lost ? 'lost' : tone}`, [sign, words])]);
}

/**
 * @param {Status} status
 * @returns {void}
 */
export function showSummary(status) {
  const busy = status.quorum && status.pending.length > 0;
  fill('advice', [
    status.problems.length > 0 && el('ul.card.problems', status.problems.map(problem)),
    busy && el('div.card.recovery', [
      ...(status.recovering ? progress(status.moving) : [el('h3', ['Pending'])]),
      el('ul.faint', status.pending.map((work) => el('li.sentence', [work]))),
    ]),
  ]);
  fill('tiles', [capacity(status), redundancy(status.margins), members(status)]);
}

/**
 * @param {string} text A line with the cause, and a line with what to do.
 * @returns {Element}
 */
function problem(text) {
  const [cause, ...advice] = text.split('\n');
  const parts = advice.join(' ').split(/(?<=: )(kelpie .*?)(?=, |\. |$)/);
  return el('li', [el('strong.sentence', [cause]), el('p', parts.map((part, i) => (i % 2 ? el('code', [part]) : part)))]);
}

/**
 * @param {Moving} moving
 * @returns {Element[]}
 */
function progress({groups, total_groups, bytes_left, bytes_per_second, seconds_left}) {
  const placed = `${Math.floor(100 * (1 - groups / total_groups))}% in place`;
  const pace = seconds_left ? `${size(bytes_left)} to fetch at ${speed(bytes_per_second)}, about ${duration(seconds_left)} left` : 'no estimate yet';
  return [
    el('h3', ['Recovery']),
    el('p.split', [el('span.big', [placed]), el('span.faint', [pace])]),
    bar(1 - groups / total_groups, 'accent', placed),
  ];
}

/**
 * @param {Space} space
 * @param {boolean} full
 * @returns {Element}
 */
export function fullness({used_bytes, size_bytes}, full) {
  const share = used_bytes / size_bytes || 0;
  return bar(share, full || share > 0.9 ? 'bad' : share > 0.8 ? 'warning' : 'accent', `${Math.round(100 * share)}% used`);
}

/**
 * @param {Status} status
 * @returns {Element}
 */
function capacity(status) {
  const {used_bytes, size_bytes} = status;
  return el('div.card', [
    el('h3', ['Capacity']),
    el('p', [el('span.big', [size(used_bytes)]), el('span.faint', [` of ${size(size_bytes)} used`])]),
    fullness(status, false),
    el('p.faint.note', ['Counts every copy, on the disks that are up.']),
  ]);
}

/**
 * @param {Margin[]} margins
 * @returns {Element}
 */
function redundancy(margins) {
  return el('div.card', [el('h3', ['Redundancy']), ...margins.map(margin), !margins.length && el('p.faint', ['There are no volumes.'])]);
}

/**
 * @param {Margin} margin
 * @returns {Element}
 */
function margin({policy, volumes, groups, degraded, spare, full_spare}) {
  /** @type {Tone} */
  const tone = spare < 0 || (spare === 0 && full_spare > 0) ? 'bad' : spare < full_spare || spare === 0 ? 'warning' : 'good';
  const words = spare < 0 ? 'out of reach' : spare === 0 ? 'nothing to spare' : `can lose ${count(spare, 'zone')}`;
  const state = degraded ? `${number(degraded)} of ${count(groups, 'group')} degraded` : 'nothing missing';
  return el('div.line', [
    el('p.split', [el('strong', [policy]), el(`span.pill.${tone}`, [words])]),
    el('p.faint.note', [`${count(volumes, 'volume')} · ${state}`]),
  ]);
}

/**
 * @param {Status} status
 * @returns {Element}
 */
function members({nodes, disks, quorum, leader}) {
  /** @type {(what: string, all: {state: string}[]) => Element} */
  const tally = (what, all) => {
    const up = all.filter(({state}) => state !== 'down').length;
    return el('p.split.line', [el('strong', [what]), el(`span.pill.${up < all.length ? 'bad' : 'good'}`, [`${number(up)} of ${number(all.length)} up`])]);
  };
  const led = quorum ? el('span.pill.good', [leader ? `led by ${leader}` : 'present']) : el('span.pill.bad', ['none']);
  return el('div.card', [el('h3', ['Cluster']), tally('Nodes', nodes), tally('Disks', disks), el('p.split.line', [el('strong', ['Quorum']), led])]);
}
