/**
 * Fetches entries from a cbpir cluster without revealing which.
 *
 * ```js
 * const client = await connect("https://pir.example");
 * await client.get("+15550199"); // Uint8Array, or null
 * ```
 */

/** Connects to the coordinator at `url`, and learns what it serves. Downloads come when first needed. */
export function connect(url: string | URL, options?: ConnectOptions): Promise<Client>;

/** Reads one database, and moves to a newer snapshot by itself. It needs no closing. */
export interface Client {
  /** The value of `key`, or null if the database has no such key. A failure is never null. */
  get(key: string, options?: CallOptions): Promise<Bytes | null>;

  /** The values of `keys`, in their order, all from one snapshot. The traffic shows only their number. */
  getMany(keys: Iterable<string>, options?: CallOptions): Promise<(Bytes | null)[]>;

  /** The record numbered `index`, from 0. One past the end is a RangeError, after the usual traffic. */
  getIndex(index: number | bigint, options?: CallOptions): Promise<Bytes>;

  /** Looks up a key or an index, and says what that cost and which snapshot answered. */
  retrieve(target: Target, options?: CallOptions): Promise<Retrieval>;

  /** The same for each of `targets`, all in one snapshot. It fails if any of them does. */
  retrieveMany(targets: Iterable<Target>, options?: CallOptions): Promise<Retrieval[]>;

  /** Every key, in order, or null if the operator has not published the list. */
  keys(options?: CallOptions): Promise<string[] | null>;

  /** Asks now for a newer snapshot. Lookups do so by themselves after `maxAge`. */
  refresh(options?: CallOptions): Promise<void>;
}

export type Bytes = Uint8Array<ArrayBuffer>;

/** Text is a key, and a number is the index of a record. */
export type Target = string | number | bigint;

export interface CallOptions {
  /** Gives the call up, which then rejects with the signal's reason. The client stays usable. */
  signal?: AbortSignal | undefined;
}

/** Times are in milliseconds. The `signal` is for connecting alone. */
export interface ConnectOptions extends CallOptions {
  /** Reads the database of this name, as a URL that ends in `/db/NAME` does. Which one is asked is not hidden. */
  database?: string | undefined;
  /**
   * The publisher's public key, as `cbpir keygen sign` prints it. A lookup then gives the publisher's
   * value, a proven absence, or an error. Without it nothing is verified.
   */
  trust?: string | undefined;
  /**
   * Where the newest snapshot of a trusted key is remembered, so that no server can go back to an older
   * one: a storage, or in Node a folder. The default is IndexedDB in a browser. In Node it is the folder
   * `CBPIR_STATE_DIR`, and `trust` is a UsageError if there is none.
   */
  state?: string | StateStorage | undefined;
  /** Presented to the server. Over `http://` it travels in the clear. */
  token?: string | undefined;
  /**
   * A private way to retrieve, such as "packed" or "download". The default, "auto", takes the one
   * that is expected to be fastest.
   */
  scheme?: string | undefined;
  /** Fixes the number of rounds. By default the planner chooses. */
  rounds?: number | undefined;
  /** Fixes the columns of each round. */
  dims?: readonly number[] | undefined;
  /** The time for one try of one request. The default is 2 minutes. A `signal` bounds a whole call. */
  timeout?: number | undefined;
  /** How long to keep asking a server that says it is busy. The default is 1 minute. */
  patience?: number | undefined;
  /** How long a snapshot may be read after a newer one is served. The default is 1 second. */
  maxAge?: number | undefined;
  /**
   * Whether Node keeps connections open, which saves a handshake on each request. Pass true only in
   * a program that runs on: one that closed them on exit would show how long it spent on a result.
   * A browser decides this itself.
   */
  keepAlive?: boolean | undefined;
  /** The lookups expected from one snapshot, which decide whether a large download pays. The default is 1. */
  expectedQueries?: number | undefined;
  /** The link's speed in bytes a second, for the planner. The default is 100 Mbit/s. */
  bandwidth?: number | undefined;
  /** The most that one retrieval or download may move, or one batch may hold: 256 MiB, or up to 1 GiB. */
  maxBytes?: number | undefined;
  /** The lookups of a batch that are on the network at once. The default is 4. */
  concurrency?: number | undefined;
  /** Whether downloads outlive the client, where there is a Cache API. The default is true. */
  cache?: boolean | undefined;
  /** Hears how far downloads and retrievals have come. */
  onProgress?: ((progress: Progress) => void) | undefined;
  /** Hears of each request that got a reply, to show a user what went over the wire. */
  onExchange?: ((exchange: Exchange) => void) | undefined;
}

/**
 * A lasting set of marks for each trusted key. Keys and marks are short, and have only digits, letters
 * and "-". If a method throws or rejects, the client's call fails.
 */
export interface StateStorage {
  /** The marks that `key` has at one moment, or an empty array. */
  list(key: string): readonly string[] | Promise<readonly string[]>;
  /** Stores a mark, which may be there already. If it returns a promise, that resolves once it is stored. */
  add(key: string, mark: string): unknown;
  /** Forgets a mark, which may be gone already. */
  remove(key: string, mark: string): unknown;
}

/** How far a stage has come. It depends on public facts alone. */
export interface Progress {
  /** "setup" and "upload" count bytes, "answer" thousandths, and "batch" lookups. */
  stage: "setup" | "upload" | "answer" | "batch";
  done: number;
  total: number;
}

/** A request and its reply. The bodies are copies. */
export interface Exchange {
  method: string;
  /** Below the client's URL, as in "v1/info". */
  path: string;
  status: number;
  sent: Bytes;
  received: Bytes;
}

export interface Retrieval {
  /** Null if the database has no such key. */
  value: Bytes | null;
  stats: Stats;
}

/** What a lookup cost. The first of a batch bears the setup. Bytes are without HTTP and field names. */
export interface Stats {
  /** The name of the snapshot that answered. */
  snapshot: string;
  keys: number;
  /** The scheme's name, or "download". */
  scheme: string;
  /** Whether the wanted entry stayed hidden from the operator. */
  private: boolean;
  /** Whether the value, or its absence, was checked against the key in `trust`. */
  verified: boolean;
  rounds: number;
  /** The slots in a group. */
  group: number;
  /** The columns of each round. */
  dims: number[];
  databaseBytes: number;
  uploadBytes: number;
  downloadBytes: number;
  /** What was downloaded this time and is kept, such as an index or a mask. */
  setupBytes: number;
  setupSeconds: number;
  querySeconds: number;
  /** Waiting for the cluster, with the transfers. */
  serverSeconds: number;
  decodeSeconds: number;
  totalSeconds: number;
}

/** Any failure but a wrong argument, which is a TypeError or a RangeError, and an abort. */
export class CbpirError extends Error {}

/** The server, its database or a limit does not allow what was asked. Trying again is futile. */
export class UsageError extends CbpirError {}

/** The server cannot be reached. In a browser, so it seems when it does not allow the page's origin. */
export class NetworkError extends CbpirError {}

/** A request ran out of time on its last try. Its name is that of `AbortSignal.timeout`'s reason. */
export class TimeoutError extends NetworkError {}

/** The server refused a request. */
export class ServerError extends CbpirError {
  /** The HTTP status. */
  readonly status: number;
  /** The protocol's name for the problem, such as "unauthorized" or "busy". */
  readonly kind: string;
}

/** This client has looked up as many keys of sealed databases as it may this hour. */
export class OverQuotaError extends ServerError {}

/** The server sent something that the protocol does not allow. */
export class ProtocolError extends CbpirError {}

/** The answer failed its checksum or its proof. Asking again for that reason could show which entry was wanted. */
export class WrongAnswerError extends CbpirError {}

/** The key in `trust` has not signed the server's snapshot, or that is expired or older than one seen before. */
export class UntrustedError extends CbpirError {}
