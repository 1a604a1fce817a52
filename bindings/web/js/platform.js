// The network and the clock that src/host.rs runs on. Nothing here retries or sees a key.

/** @import { Bytes, ConnectOptions, Progress } from "./api.js" */

import { BlobCache } from "./cache.js";
import { Marks } from "./marks.js";

/**
 * @typedef {object} Request
 * @property {string} method
 * @property {string} path
 * @property {Headers} headers
 * @property {Bytes | undefined} body
 * @property {number} mostBytes The longest reply that is read.
 *
 * @typedef {{status: number, body: Bytes}} Reply
 * @typedef {{fault: "timeout" | "too-long"} | {fault: "network", cause: string}} Fault
 */

/** How long a request that nobody waits for may take, in milliseconds. */
const FAREWELL = 2000;

/** A browser does not tell which redirect it has met. */
const SOME_REDIRECT = 302;

/** The one route that a client gets again and again. */
const INFO = "v1/info";

export class Platform {
  #options;
  /** @type {Set<Promise<unknown>>} */
  #unawaited = new Set();
  /** Whether the last description forbade caching, as it does unless a proxy has changed that. */
  #isInfoUnstored = false;

  /**
   * @param {URL} url
   * @param {ConnectOptions} options
   */
  constructor(url, options) {
    this.url = url;
    this.cache = new BlobCache(url);
    this.marks = new Marks(options.state);
    this.#options = options;
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {[string, string][]} pairs
   * @param {Bytes | undefined} body
   * @param {number} mostBytes
   * @returns {Request}
   */
  prepare(method, path, pairs, body, mostBytes) {
    const headers = new Headers(pairs);
    if (this.#options.token) {
      headers.set("authorization", `Bearer ${this.#options.token.trim()}`);
    }
    // Node closes the connection with the reply, and so before any decoding. Browsers drop this.
    if (!this.#options.keepAlive) {
      headers.set("connection", "close");
    }
    return { method, path, headers, body, mostBytes };
  }

  /**
   * @param {Request} request
   * @param {number} timeout
   * @param {AbortSignal} [signal]
   * @returns {Promise<Reply | Fault>}
   */
  async send(request, timeout, signal) {
    const stop = new AbortController();
    const timer = setTimeout(() => stop.abort(), timeout);
    signal?.addEventListener("abort", () => stop.abort(), { signal: stop.signal });
    try {
      return await this.#exchange(request, stop.signal);
    } catch (error) {
      // If it was the caller who aborted, nobody reads this.
      return stop.signal.aborted ? { fault: "timeout" } : { fault: "network", cause: this.#cause(error) };
    } finally {
      clearTimeout(timer);
      stop.abort();
    }
  }

  /** @param {Request} request */
  sendUnawaited(request) {
    /** @type {Promise<unknown>} */
    const sent = this.send(request, FAREWELL).then(() => this.#unawaited.delete(sent));
    this.#unawaited.add(sent);
  }

  async endUnawaited() {
    await Promise.all(this.#unawaited);
  }

  now() {
    return performance.now();
  }

  /**
   * @param {number} time
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  sleep(time, signal) {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, time);
      signal.addEventListener("abort", () => {
        clearTimeout(timer);
        resolve();
      });
    });
  }

  /**
   * @param {Progress["stage"]} stage
   * @param {number} done
   * @param {number} total
   */
  report(stage, done, total) {
    notify(this.#options.onProgress, () => ({ stage, done, total }));
  }

  /**
   * @param {Request} request
   * @param {AbortSignal} signal
   * @returns {Promise<Reply | Fault>}
   */
  async #exchange({ method, path, headers, body: sent, mostBytes }, signal) {
    const response = await fetch(this.url + path, {
      method,
      headers,
      body: sent ?? null,
      signal,
      redirect: "manual",
      credentials: "omit",
      referrerPolicy: "no-referrer",
      cache: this.#cacheMode(method, path),
    });
    if (path === INFO) {
      this.#isInfoUnstored = response.headers.get("cache-control") === "no-store";
    }
    const status = response.type === "opaqueredirect" ? SOME_REDIRECT : response.status;
    const body = await readAtMost(response, mostBytes);
    if (!body) {
      return { fault: "too-long" };
    }
    notify(this.#options.onExchange, () => {
      return { method, path, status, sent: new Uint8Array(sent ?? []), received: body.slice() };
    });
    return { status, body };
  }

  /**
   * The HTTP cache must neither answer a request nor reshape its range. "no-store" sees to that,
   * but makes Chromium repeat the preflight, as "default" does for a conditional request. So a
   * request uses another mode where it is known that the cache has nothing for it.
   * @param {string} method
   * @param {string} path
   * @returns {RequestCache}
   */
  #cacheMode(method, path) {
    return method !== "GET" || (path === INFO && this.#isInfoUnstored) ? "force-cache" : "no-store";
  }

  /** @param {any} error */
  #cause(error) {
    // Node gives the system's reason. A browser hides it, and says the same when CORS forbids.
    if (error.cause) {
      return String(error.cause.message || error.cause.code);
    }
    const page = globalThis.origin;
    const advice = `it is down, or was not started with --allow-origin ${page}`;
    return page && page !== this.url.origin ? advice : String(error.message);
  }
}

/**
 * Calls an application's listener from outside the Wasm, so that it may throw, or use the client.
 * @template T
 * @param {((event: T) => void) | undefined} listener
 * @param {() => T} describe
 */
function notify(listener, describe) {
  if (listener) {
    queueMicrotask(() => listener(describe()));
  }
}

/**
 * The body, or nothing if it is longer.
 * @param {Response} response
 * @param {number} mostBytes
 */
async function readAtMost(response, mostBytes) {
  const reader = response.body?.getReader();
  const chunks = [];
  let length = 0;
  for (;;) {
    const chunk = (await reader?.read())?.value;
    if (!chunk) {
      break;
    }
    length += chunk.length;
    if (length > mostBytes) {
      return undefined;
    }
    chunks.push(chunk);
  }
  const body = new Uint8Array(length);
  let offset = 0;
  for (const chunk of chunks) {
    body.set(chunk, offset);
    offset += chunk.length;
  }
  return body;
}
