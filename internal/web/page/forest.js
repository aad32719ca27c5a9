/** @import {Volume} from './types.js' */

/** @typedef {{volume: Volume, depth: number, clones: number, open: boolean}} Line */

/** A volume with more clones than this starts folded. */
const fewClones = 5;

const byName = new Intl.Collator('en', {numeric: true});

/** The volumes, each under the one that it was cloned from. */
export class Forest {
  /** @type {Map<number, Volume[]>} Those with no parent are under 0. */
  #clones = new Map();

  /** @param {Volume[]} volumes */
  constructor(volumes) {
    this.volumes = [...volumes].sort((a, b) => byName.compare(a.name, b.name));
    const listed = new Set(volumes.map((v) => v.id));
    for (const v of this.volumes) {
      const parent = v.parent && listed.has(v.parent) ? v.parent : 0;
      const siblings = this.#clones.get(parent) ?? [];
      siblings.push(v);
      this.#clones.set(parent, siblings);
    }
  }

  /**
   * Lists the volumes that match, and those above them. A filter unfolds them all.
   * @param {((v: Volume) => boolean) | null} filter
   * @param {Map<number, boolean>} unfolded What the user has chosen.
   * @returns {Line[]}
   */
  lines(filter, unfolded) {
    /** @type {(parent: number, depth: number) => Line[]} */
    const under = (parent, depth) => (this.#clones.get(parent) ?? []).flatMap((volume) => {
      const clones = this.#clones.get(volume.id)?.length ?? 0;
      const below = filter || (unfolded.get(volume.id) ?? clones <= fewClones) ? under(volume.id, depth + 1) : [];
      const open = below.length > 0;
      return !filter || open || filter(volume) ? [{volume, depth, clones, open}, ...below] : [];
    });
    return under(0, 0);
  }
}
