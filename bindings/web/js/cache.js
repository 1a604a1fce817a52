// Keeps one server's downloads in the Cache API, under their hashes. The Wasm checks what it reads.

/** @import { Bytes } from "./api.js" */

/**
 * The cache only saves time, so none of its failures is the lookup's. There is none in Node or on a
 * page without HTTPS, and a user's settings may forbid it. A client then has its memory alone.
 */
export class BlobCache {
  /** @type {Cache | undefined} */
  #stored;
  #url;
  /**
   * What is stored or is in the client's memory. The planner asks, and cannot wait.
   * @type {Set<string>}
   */
  #names = new Set();
  /** @type {Promise<unknown>} */
  #changes = Promise.resolve();

  /** @param {URL} url */
  constructor(url) {
    this.#url = url.href;
  }

  async open() {
    try {
      this.#stored = await caches.open(`cbpir ${this.#url}`);
      for (const { url } of await this.#stored.keys()) {
        this.#names.add(url.slice(this.#url.length));
      }
    } catch {
      this.#stored = undefined;
    }
  }

  /** @param {string} name */
  has(name) {
    return this.#names.has(name);
  }

  /** @param {string} name */
  async read(name) {
    try {
      const found = await this.#stored?.match(this.#url + name);
      if (found) {
        const bytes = new Uint8Array(await found.arrayBuffer());
        this.#names.add(name);
        return bytes;
      }
    } catch {
      // It is downloaded again.
    }
    return undefined;
  }

  /**
   * @param {string} name
   * @param {Bytes} bytes
   */
  write(name, bytes) {
    this.#names.add(name);
    this.#change((stored) => stored.put(this.#url + name, new Response(bytes)));
  }

  /** @param {string[]} names */
  keepOnly(names) {
    const served = new Set(names);
    for (const name of this.#names) {
      if (!served.has(name)) {
        this.#names.delete(name);
        this.#change((stored) => stored.delete(this.#url + name));
      }
    }
  }

  /** Waits for the changes so far, which a page that is left at once would lose. */
  async flush() {
    await this.#changes;
  }

  /** @param {(stored: Cache) => Promise<unknown>} change */
  #change(change) {
    const stored = this.#stored;
    if (stored) {
      this.#changes = this.#changes.then(() => change(stored)).catch(() => {});
    }
  }
}
