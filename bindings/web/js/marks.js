// Remembers the newest snapshot of each trusted key, as marks that the Wasm writes and compares.
//
// A client that forgot them would take an older snapshot. So unlike the cache's failures, each one here
// is the call's, and memory is never a fallback.

/** @import { StateStorage } from "./api.js" */

const ADVICE = "give the option state a lasting storage of your own, or in Node a folder";

const node = /** @type {any} */ (globalThis).process;

/** What src/host.rs calls. Its promises are never rejected: a failure gives its message. */
export class Marks {
  /** @type {string | StateStorage} */
  #state;

  /** @param {string | StateStorage | undefined} state */
  constructor(state) {
    this.#state = state ?? (node?.env?.CBPIR_STATE_DIR || IN_BROWSER);
  }

  /** @param {string} key */
  read(key) {
    return this.#use(async (storage) => {
      const marks = await storage.list(key);
      if (!Array.isArray(marks) || Array.from(marks).some((mark) => typeof mark !== "string")) {
        throw new TypeError("list must give an array of strings");
      }
      return [...marks];
    });
  }

  /**
   * In this order the storage has the newest at every moment, whoever shares it and whenever one crashes.
   * @param {string} key
   * @param {string} mark
   * @param {string[]} old
   */
  replace(key, mark, old) {
    return this.#use(async (storage) => {
      await storage.add(key, mark);
      for (const one of old) {
        await storage.remove(key, one);
      }
    });
  }

  /**
   * It runs after the Wasm has returned, since an application's storage may use a client.
   * @param {(storage: StateStorage) => Promise<unknown>} action
   */
  #use(action) {
    return Promise.resolve()
      .then(() => action(typeof this.#state === "string" ? inFolder(this.#state) : this.#state))
      .catch((cause) => `cannot remember the newest snapshot: ${cause?.message ?? cause}; ${ADVICE}`);
  }
}

/**
 * An empty file for each mark, as the command line keeps them. So the two may share a folder.
 * @param {string} root
 * @returns {StateStorage}
 */
function inFolder(root) {
  const files = node?.getBuiltinModule?.("node:fs/promises");
  if (!files) {
    throw new Error("there are no folders here");
  }
  return {
    async list(key) {
      await files.mkdir(`${root}/${key}`, { recursive: true, mode: 0o700 });
      return files.readdir(`${root}/${key}`);
    },
    async add(key, mark) {
      await files.writeFile(`${root}/${key}/${mark}`, "", { flush: true });
      // Windows cannot flush a folder.
      if (node.platform !== "win32") {
        const folder = await files.open(`${root}/${key}`);
        await folder.sync().finally(() => folder.close());
      }
    },
    remove: (key, mark) => files.rm(`${root}/${key}/${mark}`, { force: true }),
  };
}

/**
 * IndexedDB, which an origin's pages and workers share.
 * @type {StateStorage}
 */
const IN_BROWSER = {
  async list(key) {
    // An array sorts after every string.
    const pairs = await transact("readonly", (marks) => marks.getAllKeys(IDBKeyRange.bound([key], [key, []])));
    return pairs.map((pair) => /** @type {[string, string]} */ (pair)[1]);
  },
  add: (key, mark) => transact("readwrite", (marks) => marks.put(true, [key, mark])),
  remove: (key, mark) => transact("readwrite", (marks) => marks.delete([key, mark])),
};

/**
 * Gives the result of one request, once any change is on the disk.
 * @template T
 * @param {IDBTransactionMode} mode
 * @param {(marks: IDBObjectStore) => IDBRequest<T>} ask
 */
async function transact(mode, ask) {
  const database = await openDatabase();
  try {
    const transaction = database.transaction("marks", mode, { durability: "strict" });
    const request = ask(transaction.objectStore("marks"));
    await new Promise((resolve, reject) => {
      transaction.oncomplete = resolve;
      transaction.onabort = () => reject(transaction.error);
    });
    return request.result;
  } finally {
    database.close();
  }
}

/** @returns {Promise<IDBDatabase>} */
function openDatabase() {
  return new Promise((resolve, reject) => {
    if (!globalThis.indexedDB) {
      throw new Error("there is no IndexedDB here");
    }
    const opening = indexedDB.open("cbpir", 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore("marks");
    opening.onsuccess = () => resolve(opening.result);
    opening.onerror = () => reject(opening.error);
  });
}
