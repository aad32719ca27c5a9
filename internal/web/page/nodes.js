// A card for each node, with its disks.

/** @import {Disk, Host, IO, Rates, Status} from './types.js' */
import {el, fill} from './dom.js';
import {iops, size, speed} from './format.js';
import {fullness} from './summary.js';

const tones = {up: 'good', down: 'bad', draining: 'warning', maintenance: 'warning'};

/**
 * Shows first the nodes that need attention.
 * @param {Status} status
 * @param {Rates | null} rates
 * @returns {void}
 */
export function showNodes({nodes, disks}, rates) {
  const traffic = new Map(rates?.disks.map((row) => [`${row.node}:${row.name}`, row]));
  const troubled = new Set(disks.filter((d) => d.state !== 'up' || d.full).map((d) => d.node));
  /** @type {(n: Host) => number} */
  const rank = (n) => (n.state !== 'up' || troubled.has(n.name) ? 0 : 1);
  const ordered = [...nodes].sort((a, b) => rank(a) - rank(b) || a.name.localeCompare(b.name, 'en', {numeric: true}));
  fill('nodes', ordered.map((n) => card(n, disks.filter((d) => d.node === n.name).map((d) => disk(d, traffic.get(`${d.node}:${d.path}`))))));
}

/**
 * @param {Host} node
 * @param {Element[]} disks
 * @returns {Element}
 */
function card({name, state, zone, address, voter, leader}, disks) {
  const facts = [address, `zone ${zone}`, ...(leader ? ['leader'] : voter ? ['voter'] : [])];
  return el(`div.card.node.${state}`, [
    el('p.split', [el('strong.name', [name]), el(`span.pill.${tones[state]}`, [state])]),
    el('p.faint.note', [facts.join(' · ')]),
    ...disks,
  ]);
}

/**
 * @param {Disk} d
 * @param {IO | undefined} io
 * @returns {Element}
 */
function disk(d, io) {
  const trouble = d.state !== 'up' ? el(`span.pill.${tones[d.state]}`, [d.state]) : d.full && el('span.pill.bad', ['full']);
  const title = el('p.split', [el('span.path', [d.path]), trouble]);
  if (d.state === 'down') return el('div.disk', [title, el('p.faint.note.sentence', [d.fault])]);
  const activity = io && `${iops(io.read.requests_per_second + io.write.requests_per_second)} IOPS · ` +
    speed(io.read.bytes_per_second + io.write.bytes_per_second);
  return el('div.disk', [
    title,
    fullness(d, d.full),
    el('p.split.faint.note', [el('span', [`${size(d.used_bytes)} of ${size(d.size_bytes)}`]), el('span', [activity])]),
  ]);
}
