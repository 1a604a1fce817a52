// Signed and sealed databases, and where the newest snapshot of a trusted key is remembered.

import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { connect } from "cbpir";

import {
  build,
  cluster,
  manyRows,
  newFile,
  newFolder,
  proxy,
  run as runProgram,
  until,
  update,
  valueFor,
} from "./cluster.mjs";
import { ALLOW, BOTH_FETCHES, BROWSER, EVERYWHERE, PLACES, origin, testIn } from "./places.mjs";

const [KEYED, ONE_ROW] = ["--key key --value value", "key,value\nkey-2,two\n"];

/** Builds a store with new keys of these `kinds`: "sign", "seal" or both. */
async function publish(kinds, rows = ONE_ROW, extra = "") {
  const [folder, printed] = [newFolder(), {}];
  for (const kind of kinds) {
    printed[kind] = (await runProgram(process.env.CBPIR_BIN, ["keygen", kind, "-o", join(folder, kind)])).stdout;
  }
  const flags = [KEYED, ...kinds.map((kind) => `--${kind}=${join(folder, kind)}`)].join(" ");
  const store = await build(rows, flags + extra);
  const sealKey = kinds.includes("seal") ? ["--seal-key", join(folder, "seal")] : [];
  return {
    store,
    trust: printed.sign,
    serve: (settings) => cluster(store, [...ALLOW, ...sealKey], settings),
    update: () => update(store, "key,value\nkey-1,changed\nadded,new\n", "key-2", flags),
  };
}

const [signed, stale] = [await publish(["sign"]), newFolder()];
const { trust } = signed;
cpSync(signed.store, stale, { recursive: true });
await signed.update();
const [older, newer] = [await cluster(stale, ALLOW), await signed.serve()];
const another = await publish(["sign"]);

const get = async ({ connect, text }, [url, options]) => text(await (await connect(url, options)).get("added"));
const IS_OLDER = { classes: "UntrustedError < CbpirError < Error", message: /which is newer/ };

// Node's clients get a new folder for each test, as each page gets a new profile.
test.beforeEach(() => {
  process.env.CBPIR_STATE_DIR = newFolder();
});

for (const kinds of [["sign"], ["seal"], ["sign", "seal"]]) {
  test(`with ${kinds.join(" and ")}, every scheme finds what is there before and after an update`, async (t) => {
    const published = await publish(kinds, manyRows(), " --hint --batch");
    const schemes = ["auto", "packed", "xpir", "simplepir", "batch", "download"];
    const [url, places] = [await published.serve(), await Promise.all(BOTH_FETCHES.map((name) => PLACES[name](t)))];
    const connectAll = async ({ connect }, [url, { trust, schemes }]) => {
      globalThis.clients = await Promise.all(schemes.map((scheme) => connect(url, { trust, scheme, maxAge: 0 })));
    };
    const ask = async ({ text }, which) => {
      const found = await clients[which].retrieveMany(["key-1", "added"]);
      found.push(await clients[which].retrieve("key-2"));
      return found.map(({ value, stats }) => [text(value), stats.verified]);
    };
    const allGive = async (values) => {
      const expected = values.map((value) => [value, kinds.includes("sign")]);
      for (const run of places) {
        for (const [which, scheme] of schemes.entries()) assert.deepEqual(await run(ask, which), expected, scheme);
      }
    };

    for (const run of places) await run(connectAll, [url, { trust: published.trust, schemes }]);
    await allGive([valueFor(1), null, valueFor(2)]);
    await published.update();
    await until(() => places[0](() => clients[0].get("added")));
    await allGive(["changed", "new", null]);
  });
}

testIn(BOTH_FETCHES, "another key or no signature is an UntrustedError", async (run) => {
  await assert.rejects(run(get, [newer, { trust: another.trust }]), { name: "UntrustedError", message: /another key/ });
  const unsigned = await (await publish([])).serve();
  await assert.rejects(run(get, [unsigned, { trust }]), { name: "UntrustedError", message: /not signed/ });
});

test("a key that the options inherit is trusted too", async () => {
  await assert.rejects(connect(newer, Object.create({ trust: another.trust })), { name: "UntrustedError" });
});

testIn(EVERYWHERE, "a new client refuses an older snapshot, without the cache and for that key alone", async (run) => {
  assert.equal(await run(get, [older, { trust }]), null);
  assert.equal(await run(get, [newer, { trust }]), "new");
  await run(async () => {
    for (const name of (await globalThis.caches?.keys()) ?? []) await caches.delete(name);
  });
  await assert.rejects(run(get, [older, { trust, cache: false }]), IS_OLDER);
  assert.equal(await run(get, [newer, { trust }]), "new");
  assert.equal(await run(get, [await another.serve(), { trust: another.trust }]), null);
});

testIn(["a page"], "what a page has seen holds for the origin's workers", async (run) => {
  assert.equal(await run(get, [newer, { trust }]), "new");
  const inWorker = (_, script) => {
    const worker = new Worker(URL.createObjectURL(new Blob([script], { type: "text/javascript" })));
    return new Promise((resolve) => worker.addEventListener("message", ({ data }) => resolve(data)));
  };
  const connecting = `import("${origin}/cbpir.js").then(({ connect }) => connect("${older}", { trust: "${trust.trim()}" }))`;
  const outcome = await run(inWorker, `${connecting}.then(() => "taken", String).then((text) => postMessage(text))`);
  assert.match(outcome, IS_OLDER.message);
});

test("Node and the command line share a state folder", async () => {
  const state = newFolder();
  const env = { CBPIR_STATE_DIR: state, CBPIR_CACHE_DIR: newFolder() };
  await connect(newer, { trust, state });
  const command = runProgram(process.env.CBPIR_BIN, ["get", "key-2", "--url", older, "--trust", trust], { env });
  await assert.rejects(command, { stderr: IS_OLDER.message });
  await assert.rejects(connect(older, { trust, state }), { message: IS_OLDER.message });
  await connect(older, { trust });
});

test("an application's own storage gets the new mark before it loses the old one", async () => {
  const [marks, sizes] = [new Set(), []];
  const state = {
    list: () => [...marks],
    add: async (_, mark) => sizes.push(marks.add(mark).size),
    remove: async (_, mark) => marks.delete(mark) && sizes.push(marks.size),
  };
  for (const url of [older, newer, newer]) await connect(url, { trust, state });
  assert.deepEqual(sizes, [1, 2, 1]);
  await assert.rejects(connect(older, { trust, state }), { message: IS_OLDER.message });
});

const CANNOT_REMEMBER = { name: "UsageError", message: /cannot remember the newest snapshot: .*the option state/ };

test("Node trusts no key without a state that works", async () => {
  delete process.env.CBPIR_STATE_DIR;
  const works = { list: () => [], add() {}, remove() {} };
  const fail = () => Promise.reject(new Error("full"));
  const broken = [{ list: fail }, { list: () => null }, { list: () => [1] }, { add: fail }];
  for (const state of [undefined, newFile(""), ...broken.map((methods) => ({ ...works, ...methods }))]) {
    await assert.rejects(connect(newer, { trust, state }), CANNOT_REMEMBER);
  }
  for (const state of ["", null, new Map()]) await assert.rejects(connect(newer, { trust, state }), TypeError);
  assert.equal((await (await connect(newer)).retrieve("added")).stats.verified, false);
});

testIn(BROWSER, "a browser trusts no key if it cannot store", async (run) => {
  await assert.rejects(run(get, [newer, { trust, state: "folder" }]), CANNOT_REMEMBER);
  await run(() => {
    const { put } = IDBObjectStore.prototype;
    // As when the disk is full: the request is taken, and its transaction is not committed.
    IDBObjectStore.prototype.put = function (...parts) {
      const request = put.apply(this, parts);
      request.onsuccess = () => this.transaction.abort();
      return request;
    };
  });
  await assert.rejects(run(get, [newer, { trust }]), CANNOT_REMEMBER);
});

test("what is no key is refused before anything is sent", async () => {
  const { url, seen } = await proxy(newer);
  for (const trust of ["", "secret"]) {
    await assert.rejects(connect(url, { trust }), { name: "UsageError", message: /64 hexadecimal digits/ });
  }
  await assert.rejects(connect(url, { trust: null }), TypeError);
  assert.deepEqual(seen, []);
});

testIn(BOTH_FETCHES, "a key past the quota is an OverQuotaError, and never null", async (run) => {
  const url = await (await publish(["seal"])).serve({ CBPIR_LIMITS__SEALED_KEYS_PER_HOUR: "1" });
  assert.equal(await run(get, [url]), null);
  const classes = "OverQuotaError < ServerError < CbpirError < Error";
  await assert.rejects(run(get, [url]), { classes, status: 429, kind: "over-quota" });
});
