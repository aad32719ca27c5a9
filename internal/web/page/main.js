// Follows the node, and never lets old figures pass for current ones.

/** @import {Status, Traffic, Verdict, Volumes} from './types.js' */
import {byID, el, fill} from './dom.js';
import {Feed} from './feed.js';
import {duration} from './format.js';
import {showNodes} from './nodes.js';
import {showPlots} from './plots.js';
import {showSummary, showVerdict} from './summary.js';
import {VolumeTable} from './volumes.js';

// The status may have to wait out an election. The traffic never waits for more
// than a second, so it is the first to tell of a node that has frozen.
/** @type {Feed<Status>} */
const status = new Feed('status', 1000, 9000);
/** @type {Feed<Traffic>} */
const traffic = new Feed('traffic', 1000, 4000);
/** @type {Feed<Volumes>} */
const volumes = new Feed('volumes', 3000, 20000);

const table = new VolumeTable();

/** @returns {Verdict} */
function lostVerdict() {
  const heard = Math.max(status.heard, traffic.heard);
  const last = `Its last answer came at ${new Date(heard).toLocaleTimeString()}, ${duration((Date.now() - heard) / 1000)} ago. ` +
    'The figures below are from then. ';
  return {
    tone: 'unknown',
    headline: `Lost contact with ${status.value ? `node ${status.value.node}` : 'the node'}`,
    detail: `${status.value ? last : ''}Ask another node how the cluster is. This page keeps trying.`,
  };
}

/** @returns {void} */
function showContact() {
  const lost = Math.max(status.failed, traffic.failed) > Math.max(status.heard, traffic.heard);
  const live = !lost && status.fresh;
  /** @type {Verdict} */
  const waiting = {tone: 'unknown', headline: 'Asking the node…', detail: status.value ? 'The figures below are old.' : ''};
  const verdict = lost ? lostVerdict() : (live && status.value?.verdict) || waiting;
  showVerdict(verdict, lost);
  document.title = `${verdict.headline} · Kelpie`;
  fill('contact', [live ? el('span.pill.good', ['Live']) : lost ? el('span.pill.bad', ['No contact']) : el('span.pill', ['Waiting'])]);
  for (const feed of [status, traffic, volumes]) {
    for (const part of document.querySelectorAll(`[data-feed=${feed.name}]`)) part.classList.toggle('stale', lost || !feed.fresh);
  }
}

/** @returns {void} */
function show() {
  showContact();
  if (!status.value) return;
  const {node, cluster, member, nodes, version} = status.value;
  const rates = (traffic.fresh && traffic.value?.now) || null;
  fill('whence', [`node ${node}`, member && nodes.length > 0 && ` of cluster ${cluster}`]);
  fill('version', [`Kelpie ${version}`]);
  byID('figures').hidden = false;
  byID('figures').classList.toggle('bare', nodes.length === 0);
  showSummary(status.value);
  showNodes(status.value, rates);
  if (traffic.value) showPlots(traffic.value);
  if (volumes.value) table.show(volumes.value, rates);
}

// A tab that is not in view needs only the status, for its title.
status.follow(() => true, show);
traffic.follow(() => !document.hidden, show);
volumes.follow(() => !document.hidden, show);
document.addEventListener('visibilitychange', showContact);
setInterval(showContact, 1000);
showContact();
