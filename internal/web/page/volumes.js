// The table of volumes. It draws one page of them, however many there are.

/** @import {Rates, Volume, Volumes} from './types.js' */
/** @import {Line} from './forest.js' */
import {byID, el, fill} from './dom.js';
import {Forest} from './forest.js';
import {count, iops, latency, number, size, speed} from './format.js';

/** @typedef {{requests: number, bytes: number, errors: number, seconds: number}} Load What grows in a second. */

const pageLength = 25;
const deepestIndent = 6;

/** Each column's heading, and the classes of its cells. A narrow screen has no "wide" ones. */
const columns = [
  ['Name', ''], ['Policy', '.wide'], ['Size', '.number.wide'], ['Data', '.number'], ['Writer on', '.wide'],
  ['IOPS', '.number'], ['Throughput', '.number.wide'], ['Mean latency', '.number.wide'],
];

export class VolumeTable {
  #filter = /** @type {HTMLInputElement} */ (byID('filter'));
  #order = /** @type {HTMLSelectElement} */ (byID('order'));
  #page = 0;
  /** @type {Map<number, boolean>} */
  #unfolded = new Map();
  /** @type {Volumes} */
  #list = {volumes: []};
  #forest = new Forest([]);
  /** @type {Map<string, Load>} */
  #loads = new Map();

  constructor() {
    for (const control of [this.#filter, this.#order]) {
      control.addEventListener('input', () => {
        this.#page = 0;
        this.#draw();
      });
    }
    byID('volumes').addEventListener('click', ({target}) => {
      const button = target instanceof Element && target.closest('button');
      if (!button) return;
      if (button.name === 'page') this.#page = Number(button.value);
      else this.#unfolded.set(Number(button.value), button.getAttribute('aria-expanded') !== 'true');
      this.#draw();
    });
  }

  /**
   * @param {Volumes} list
   * @param {Rates | null} rates
   * @returns {void}
   */
  show(list, rates) {
    if (list !== this.#list) [this.#list, this.#forest] = [list, new Forest(list.volumes)];
    this.#loads = loadsOf(rates);
    this.#draw();
  }

  /**
   * @param {Volume} v
   * @returns {Load | undefined}
   */
  #load(v) {
    return v.unnamed === 'deleted' ? undefined : this.#loads.get(v.name);
  }

  /** @returns {Line[]} */
  #lines() {
    const text = this.#filter.value.trim().toLowerCase();
    /** @type {(v: Volume) => boolean} */
    const matches = (v) => v.name.toLowerCase().includes(text);
    if (this.#order.value === 'tree') return this.#forest.lines(text ? matches : null, this.#unfolded);
    /** @type {(v: Volume) => number} */
    const weight = this.#order.value === 'largest' ? (v) => v.used : (v) => this.#load(v)?.requests ?? 0;
    return this.#forest.volumes.filter(matches).sort((a, b) => weight(b) - weight(a)).map((volume) => ({volume, depth: 0, clones: 0, open: false}));
  }

  /** @returns {void} */
  #draw() {
    const lines = this.#lines();
    if (!lines.length) {
      const none = this.#list.volumes.length ? ['No volume has such a name.'] : ['There are none yet. Make one with: ', el('code', ['kelpie volume create NAME 10G'])];
      fill('volumes', [el('p.faint.empty.sentence', this.#list.refusal ? [this.#list.refusal] : none)]);
      return;
    }
    this.#page = Math.min(this.#page, Math.ceil(lines.length / pageLength) - 1);
    const shown = lines.slice(this.#page * pageLength, (this.#page + 1) * pageLength);
    fill('volumes', [
      el('table', [
        el('thead', [el('tr', columns.map(([heading, classes]) => el(`th${classes}`, [heading])))]),
        el('tbody', shown.map((line) => row(line, this.#load(line.volume)))),
      ]),
      lines.length > pageLength && pager(this.#page, lines.length),
    ]);
  }
}

/**
 * Adds up each volume's reads and writes, over its gateways.
 * @param {Rates | null} rates
 * @returns {Map<string, Load>}
 */
function loadsOf(rates) {
  /** @type {Map<string, Load>} */
  const loads = new Map();
  for (const {name, read, write} of rates?.volumes ?? []) {
    const load = loads.get(name) ?? {requests: 0, bytes: 0, errors: 0, seconds: 0};
    for (const rate of [read, write]) {
      load.requests += rate.requests_per_second;
      load.bytes += rate.bytes_per_second;
      load.errors += rate.errors_per_second;
      load.seconds += rate.mean_seconds * rate.requests_per_second;
    }
    if (load.requests) loads.set(name, load);
  }
  return loads;
}

/**
 * @param {Line} line
 * @param {Load | undefined} load
 * @returns {Element}
 */
function row(line, load) {
  const v = line.volume;
  const activity = load ? [iops(load.requests), speed(load.bytes), latency(load.seconds / load.requests)] : [];
  const cells = [name(line, load), v.policy, !v.unnamed && size(v.size), size(v.used), v.gateway, ...activity];
  return el('tr', columns.map(([, classes], i) => el(`td${classes}`, [cells[i] || el('span.none', ['–'])])));
}

/**
 * @param {Line} line
 * @param {Load | undefined} load
 * @returns {Element}
 */
function name({volume: v, depth, clones, open}, load) {
  const fold = el('button.fold', [], {name: 'fold', value: String(v.id), 'aria-expanded': String(open), 'aria-label': `Clones of ${v.name}`});
  const notes = [v.origin && `from @${v.origin}`, v.snapshots && count(v.snapshots, 'snapshot'), clones && count(clones, 'clone')];
  return el('div.branch', [
    ...Array.from({length: Math.min(depth, deepestIndent)}, () => el('span.indent')),
    clones ? fold : el('span.leaf'),
    el('span.label', [
      el('strong', [v.name]),
      v.unnamed && el('span.pill', [v.unnamed]),
      !!load?.errors && el('span.pill.bad', ['I/O errors']),
      el('span.faint.note', [notes.filter(Boolean).join(' · ')]),
    ]),
  ]);
}

/**
 * @param {number} page
 * @param {number} lines
 * @returns {Element}
 */
function pager(page, lines) {
  /** @type {(label: string, to: number) => Element} */
  const button = (label, to) => el('button', [label], {name: 'page', value: String(to), ...(to < 0 || to * pageLength >= lines ? {disabled: ''} : {})});
  const range = `${number(page * pageLength + 1)}–${number(Math.min((page + 1) * pageLength, lines))} of ${number(lines)}`;
  return el('p.pager', [el('span.faint', [range]), button('Previous', page - 1), button('Next', page + 1)]);
}
