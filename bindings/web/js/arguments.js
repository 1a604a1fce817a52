// Checks what an application passes. The Wasm would turn a wrong value into some other one.
// No message quotes a key or a token, since errors end up in logs.

/** @import { CallOptions, ConnectOptions } from "./api.js" */

/** @typedef {{expected: string, holds: (value: any) => boolean}} Rule */

/** Timers fire at once when asked to wait for longer. */
const LONGEST_WAIT = 2 ** 31 - 1;

/** A download is in memory twice for a moment, and Wasm cannot allocate 2 GiB in one piece. */
const MOST_BYTES = 2 ** 30;

/** @type {(type: string) => Rule} */
const ofType = (type) => ({ expected: `a ${type}`, holds: (value) => typeof value === type });

/** @type {(most: number) => Rule} */
const countUpTo = (most) => ({
  expected: `a whole number from 1 to ${most}`,
  holds: (value) => Number.isInteger(value) && value >= 1 && value <= most,
});

/** @type {(least: number) => Rule} */
const millisecondsFrom = (least) => ({
  expected: `milliseconds, from ${least} to ${LONGEST_WAIT}`,
  holds: (value) => typeof value === "number" && value >= least && value <= LONGEST_WAIT,
});

const COUNT = countUpTo(2 ** 32 - 1);

/** @type {Record<keyof CallOptions, Rule>} */
const CALL_RULES = {
  signal: { expected: "an AbortSignal", holds: (value) => value instanceof AbortSignal },
};

/** @type {Record<keyof ConnectOptions, Rule>} */
const CONNECT_RULES = {
  ...CALL_RULES,
  database: ofType("string"),
  trust: ofType("string"),
  state: {
    expected: "a folder's path, or an object with the methods list, add and remove",
    holds: (value) =>
      typeof value === "string"
        ? value !== ""
        : ["list", "add", "remove"].every((method) => typeof value?.[method] === "function"),
  },
  token: {
    expected: "plain text",
    holds: (value) => typeof value === "string" && /^[ -~]+$/.test(value.trim()),
  },
  scheme: ofType("string"),
  rounds: COUNT,
  dims: {
    expected: `an array, of which each item is ${COUNT.expected}`,
    holds: (value) => Array.isArray(value) && Array.from(value).every(COUNT.holds),
  },
  timeout: millisecondsFrom(1),
  patience: millisecondsFrom(0),
  maxAge: millisecondsFrom(0),
  keepAlive: ofType("boolean"),
  expectedQueries: countUpTo(Number.MAX_SAFE_INTEGER),
  bandwidth: countUpTo(Number.MAX_SAFE_INTEGER),
  maxBytes: countUpTo(MOST_BYTES),
  concurrency: COUNT,
  cache: ofType("boolean"),
  onProgress: ofType("function"),
  onExchange: ofType("function"),
};

/**
 * Returns a copy, which the application cannot change afterwards.
 * @template {object} T
 * @param {T} options
 * @param {Record<string, Rule>} rules
 * @returns {T}
 */
function checkOptions(options, rules) {
  if (Object.prototype.toString.call(options) !== "[object Object]") {
    throw new TypeError("the options must be an object, such as { signal }");
  }
  // An inherited option counts too. To miss `trust` would be to verify nothing.
  const names = [...Object.keys(options), ...Object.keys(rules).filter((name) => name in options)];
  const copy = Object.fromEntries(names.map((name) => [name, Reflect.get(options, name)]));
  for (const [name, value] of Object.entries(copy)) {
    const rule = Object.hasOwn(rules, name) ? rules[name] : undefined;
    if (!rule) {
      throw new TypeError(`there is no option ${name}; there are ${Object.keys(rules).join(", ")}`);
    }
    if (value !== undefined && !rule.holds(value)) {
      throw new TypeError(`the option ${name} must be ${rule.expected}`);
    }
  }
  return /** @type {T} */ (copy);
}

/** @type {(options?: CallOptions) => CallOptions} */
export const callOptions = (options = {}) => checkOptions(options, CALL_RULES);

/** @type {(options?: ConnectOptions) => ConnectOptions} */
export const connectOptions = (options = {}) => checkOptions(options, CONNECT_RULES);

/**
 * A server's URL, with the `/` at its end that the routes follow.
 * @param {string | URL} text
 */
export function baseUrl(text) {
  const url = /^\s*https?:\/\//i.test(String(text)) ? new URL(text) : undefined;
  if (!url) {
    throw new TypeError("a server's URL starts with http:// or https://");
  }
  if (url.href !== url.origin + url.pathname) {
    throw new TypeError("a server's URL takes a host, a port and a path only");
  }
  url.pathname = url.pathname.replace(/\/?$/, "/");
  return url;
}

/** @param {unknown} value */
export function asKey(value) {
  // Half of a surrogate pair would be encoded as U+FFFD, and so find another key.
  if (typeof value !== "string" || /\p{Surrogate}/u.test(value)) {
    throw new TypeError("a key must be a well-formed string");
  }
  return value;
}

/** @param {unknown} value */
export function asIndex(value) {
  if (typeof value !== "number" && typeof value !== "bigint") {
    throw new TypeError("an index must be a number or a bigint");
  }
  const isExact = typeof value === "bigint" || Number.isSafeInteger(value);
  if (!isExact || value < 0 || value >= 2n ** 64n) {
    throw new RangeError("an index must be a whole number from 0 up, of at most 64 bits");
  }
  return BigInt(value);
}

/** @param {unknown} value */
export function asTarget(value) {
  return typeof value === "string" ? asKey(value) : asIndex(value);
}

/** @param {Iterable<unknown>} values */
export function asList(values) {
  // A string is iterable too, and would be looked up letter by letter.
  if (typeof values !== "object" || !values?.[Symbol.iterator]) {
    throw new TypeError("a batch must be an array, or another iterable object");
  }
  return [...values];
}
