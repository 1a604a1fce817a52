// Loads the Wasm, and runs its calls.
//
// Each client has an instance of its own. An instance never gives memory back, so this way its
// downloads go when the client does. And a server that makes one run out of memory harms no other.

/** @import { Wasm } from "./glue.js" */

import { CbpirError, toError } from "./errors.js";
import { newGlue } from "./glue.js";

/** @type {Promise<WebAssembly.Module> | undefined} */
let compiled;

async function compile() {
  const url = new URL("./cbpir.wasm", import.meta.url);
  try {
    return await WebAssembly.compile(await read(url));
  } catch (cause) {
    compiled = undefined;
    throw new CbpirError(`cannot load ${url}: ${cause}`, { cause });
  }
}

/** @type {(url: URL) => Promise<BufferSource>} */
async function read(url) {
  // Node's fetch reads no files, and a bundler for browsers would stumble over an import.
  const files = /** @type {any} */ (globalThis).process?.getBuiltinModule?.("node:fs/promises");
  if (files && url.protocol === "file:") {
    return files.readFile(url);
  }
  const response = await fetch(url);
  if (!response.ok) {
    throw new Error(`status ${response.status}`);
  }
  return response.arrayBuffer();
}

export class Instance {
  #wasm;
  /** @type {CbpirError | undefined} Set by a trap, after which its memory cannot be trusted. */
  #broken;
  /** @type {Set<() => void>} */
  #wakers = new Set();

  /** @param {typeof Wasm} wasm */
  constructor(wasm) {
    this.#wasm = wasm;
  }

  static async create() {
    const wasm = newGlue();
    compiled ??= compile();
    await wasm({ module_or_path: await compiled });
    return new Instance(wasm);
  }

  /**
   * Polls the call that `start` makes until it ends, or until `signal` gives it up.
   * @param {(wasm: typeof Wasm) => Wasm.Call} start
   * @param {AbortSignal | undefined} signal
   * @returns {Promise<any>}
   */
  async run(start, signal) {
    signal?.throwIfAborted();
    const call = this.#enter(() => start(this.#wasm));
    const caller = new Caller();
    signal?.addEventListener("abort", caller.wake);
    this.#wakers.add(caller.wake);
    try {
      for (;;) {
        const woken = caller.nextWake();
        this.#enter(() => call.poll(caller));
        if (caller.outcome) {
          return caller.outcome();
        }
        await woken;
        signal?.throwIfAborted();
      }
    } finally {
      signal?.removeEventListener("abort", caller.wake);
      this.#wakers.delete(caller.wake);
      this.#enter(() => call.free());
    }
  }

  /**
   * The Wasm returns its errors, so whatever is thrown here is a trap.
   * @template T
   * @param {() => T} action
   */
  #enter(action) {
    if (this.#broken) {
      throw this.#broken;
    }
    try {
      return action();
    } catch (cause) {
      const message = "the client has run out of memory, or has a fault; connect again";
      this.#broken = new CbpirError(message, { cause });
      for (const wake of this.#wakers) {
        wake();
      }
      throw this.#broken;
    }
  }
}

/** What src/call.rs tells how a call stands. */
class Caller {
  /** @type {(() => unknown) | undefined} Once the call has ended, it returns or throws. */
  outcome;
  #resolve = () => {};

  wake = () => this.#resolve();

  /** @returns {Promise<void>} */
  nextWake() {
    return new Promise((resolve) => {
      this.#resolve = resolve;
    });
  }

  /** @param {unknown} value */
  succeed(value) {
    this.outcome = () => value;
  }

  /** @param {import("./errors.js").Failure} failure */
  fail(failure) {
    this.outcome = () => {
      throw toError(failure);
    };
  }
}
