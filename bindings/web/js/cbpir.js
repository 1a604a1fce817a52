// The module that applications import. api.d.ts documents it.

/** @import * as Api from "./api.js" */
/** @import { Wasm } from "./glue.js" */
/** @import { BlobCache } from "./cache.js" */

import { asIndex, asKey, asList, asTarget, baseUrl, callOptions, connectOptions } from "./arguments.js";
import { WrongAnswerError } from "./errors.js";
import { Instance } from "./instance.js";
import { Platform } from "./platform.js";

export {
  CbpirError,
  NetworkError,
  OverQuotaError,
  ProtocolError,
  ServerError,
  TimeoutError,
  UntrustedError,
  UsageError,
  WrongAnswerError,
} from "./errors.js";

/** @type {typeof Api.connect} */
export async function connect(url, options) {
  const choices = connectOptions(options);
  const { href } = baseUrl(url);
  const { cache = true, database, signal } = choices;
  const instance = await untilAborted(Instance.create(), signal);
  const located = database === undefined ? href : await instance.run((wasm) => wasm.locate(href, database), signal);
  const platform = new Platform(new URL(located), choices);
  if (cache) {
    await untilAborted(platform.cache.open(), signal);
  }
  const connected = await instance.run((wasm) => wasm.connect(platform, choices), signal);
  return new Client(instance, connected, platform.cache);
}

/** @implements {Api.Client} */
class Client {
  #instance;
  #connected;
  #cache;

  /**
   * @param {Instance} instance
   * @param {Wasm.Connected} connected
   * @param {BlobCache} cache
   */
  constructor(instance, connected, cache) {
    this.#instance = instance;
    this.#connected = connected;
    this.#cache = cache;
  }

  /** @type {Api.Client["get"]} */
  async get(key, options) {
    return (await this.retrieve(asKey(key), options)).value;
  }

  /** @type {Api.Client["getMany"]} */
  async getMany(keys, options) {
    const retrievals = await this.retrieveMany(asList(keys).map(asKey), options);
    return retrievals.map(({ value }) => value);
  }

  /** @type {Api.Client["getIndex"]} */
  async getIndex(index, options) {
    const { value } = await this.retrieve(asIndex(index), options);
    if (!value) {
      throw new WrongAnswerError("the answer is wrong: its slot lacks the record");
    }
    return value;
  }

  /** @type {Api.Client["retrieve"]} */
  async retrieve(target, options) {
    return /** @type {Api.Retrieval} */ ((await this.retrieveMany([target], options))[0]);
  }

  /** @type {Api.Client["retrieveMany"]} */
  async retrieveMany(targets, options) {
    const checked = asList(targets).map(asTarget);
    /** @type {[Api.Bytes | null, object][]} */
    const pairs = await this.#run(() => this.#connected.lookUp(checked), options);
    return pairs.map(([value, stats]) => ({ value, stats: inCamelCase(stats) }));
  }

  /** @type {Api.Client["keys"]} */
  keys(options) {
    return this.#run(() => this.#connected.keys(), options);
  }

  /** @type {Api.Client["refresh"]} */
  refresh(options) {
    return this.#run(() => this.#connected.refresh(), options);
  }

  /**
   * @param {() => Wasm.Call} start
   * @param {Api.CallOptions | undefined} options
   */
  async #run(start, options) {
    const { signal } = callOptions(options);
    try {
      return await this.#instance.run(start, signal);
    } finally {
      // After a wrong answer too: a download that was lost only then would give that away on the next visit.
      await untilAborted(this.#cache.flush(), signal);
    }
  }
}

/**
 * Stops waiting for work that itself cannot be stopped.
 * @template T
 * @param {Promise<T>} work
 * @param {AbortSignal | undefined} signal
 * @returns {Promise<T>}
 */
function untilAborted(work, signal) {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal?.reason);
    signal?.addEventListener("abort", abort);
    work.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
    signal?.throwIfAborted();
  });
}

/** @type {(fields: object) => any} */
function inCamelCase(fields) {
  const rename = (/** @type {string} */ name) => name.replace(/_(.)/g, (_, next) => next.toUpperCase());
  return Object.fromEntries(Object.entries(fields).map(([name, value]) => [rename(name), value]));
}
