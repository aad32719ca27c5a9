/**
 * A document that is fetched again and again.
 * @template T
 */
export class Feed {
  /** @type {T | undefined} */
  value;
  /** When the last answer came, by the wall clock, which also runs while a laptop sleeps. */
  heard = 0;
  /** When a request last failed. */
  failed = 0;

  /**
   * @param {string} name
   * @param {number} every Milliseconds between an answer and the next request.
   * @param {number} patience Milliseconds that an answer may take.
   */
  constructor(name, every, patience) {
    this.name = name;
    this.every = every;
    this.patience = patience;
  }

  /** @returns {boolean} Whether the value can be shown as current. */
  get fresh() {
    return this.heard > this.failed && Date.now() - this.heard < this.every + this.patience;
  }

  /**
   * @param {() => boolean} wanted
   * @param {() => void} changed
   * @returns {Promise<never>}
   */
  async follow(wanted, changed) {
    for (;;) {
      if (wanted()) {
        await this.#fetch();
        queueMicrotask(changed); // So that a fault in drawing does not end the feed.
      }
      await new Promise((resolve) => setTimeout(resolve, this.every));
    }
  }

  /** @returns {Promise<void>} */
  async #fetch() {
    try {
      const response = await fetch(`data/${this.name}`, {signal: AbortSignal.timeout(this.patience)});
      if (!response.ok) throw new Error(response.statusText);
      this.value = await response.json();
      this.heard = Date.now();
    } catch {
      this.failed = Date.now();
    }
  }
}
