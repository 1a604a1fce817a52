// What the package does with a cluster that works.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { test } from "node:test";

import { connect } from "cbpir";

import { build, cluster, listen, manyRows, newFile, proxy, servePackage, until, valueFor } from "./cluster.mjs";
import { ALLOW, BOTH_FETCHES, BROWSER, EVERYWHERE, PLACES, testIn } from "./places.mjs";

const KEYED = "--key key --value value";
const store = await build(manyRows(), `${KEYED} --list-keys --hint`);
const keyed = await cluster(store, ALLOW);
const records = randomBytes(100 * 64);
const numbered = await cluster(await build(records, "--record-size 64"), ALLOW);

const get = async ({ connect, text }, [url, options]) => text(await (await connect(url, options ?? {})).get("key-7"));

testIn(EVERYWHERE, "a key gives its bytes, and an absent one null", async (run) => {
  const found = await run(async ({ connect, text }, url) => {
    const client = await connect(url);
    const values = await Promise.all(["key-7", "größe 📞", "empty", "key-20000"].map((key) => client.get(key)));
    return [values[0].constructor.name, ...values.map(text)];
  }, keyed);
  assert.deepEqual(found, ["Uint8Array", valueFor(7), "ünï", "", null]);
});

testIn(BOTH_FETCHES, "every private scheme gives the value, and says what it cost", async (run) => {
  for (const scheme of ["packed", "xpir", "simplepir", "download"]) {
    const [value, stats] = await run(
      async ({ connect, text }, [url, scheme]) => {
        const { value, stats } = await (await connect(url, { scheme })).retrieve("key-19999");
        return [text(value), stats];
      },
      [keyed, scheme],
    );
    assert.deepEqual([value, stats.scheme, stats.private], [valueFor(19999), scheme, true]);
    assert.equal(stats.uploadBytes > 0, scheme !== "download");
    assert.match(stats.snapshot, /^[0-9a-f]{64}$/);
  }
});

testIn(BOTH_FETCHES, "a batch keeps its order, and the list has every key", async (run) => {
  const found = await run(async ({ connect, text }, url) => {
    const client = await connect(url, { scheme: "packed", concurrency: 2 });
    const [values, keys] = [await client.getMany(["key-2", "no", "key-1", "key-2"]), await client.keys()];
    return [values.map(text), await client.getMany(new Set()), keys.length, keys[0]];
  }, keyed);
  assert.deepEqual(found, [[valueFor(2), null, valueFor(1), valueFor(2)], [], 20_002, "empty"]);
});

testIn(BOTH_FETCHES, "a record is found by a number or a bigint", async (run) => {
  const found = await run(async ({ connect }, url) => {
    const client = await connect(url);
    const batch = await client.retrieveMany([1, 99n]);
    return [await client.getIndex(0), ...batch.map(({ value }) => value)].map((bytes) => [...bytes]);
  }, numbered);
  assert.deepEqual(
    found,
    [0, 1, 99].map((n) => [...records.subarray(64 * n, 64 * (n + 1))]),
  );
});

test("an index past the end is refused after the usual query", async () => {
  const { url, routes } = await proxy(numbered);
  const client = await connect(url, { scheme: "xpir" });
  await assert.rejects(client.getIndex(2n ** 63n), { name: "RangeError", message: /0 to 99/ });
  assert.equal(routes().at(-1), "POST /v1/retrieve");
});

test("what the database or the client does not allow is a UsageError", async () => {
  const refused = (call, message) => assert.rejects(call, { name: "UsageError", message });
  await refused((await connect(numbered)).get("a"), /ask by index/);
  await refused((await connect(keyed)).getIndex(0), /ask by key/);
  await refused((await connect(keyed, { scheme: "download", maxBytes: 1000 })).get("a"), /the limit is 1000 B/);
  await refused(connect(keyed, { scheme: "cbcpir" }), /not a private scheme.*auto, packed/);
  await refused(connect(keyed, { rounds: 1, dims: [1] }), /not both/);
});

test("a wrong argument is refused before anything is sent", async () => {
  const { url, seen } = await proxy(keyed);
  const client = await connect(url);
  for (const call of [
    () => connect(url.replace("http://", "")),
    () => connect(`${url}/?a`),
    () => connect(url.replace("//", "//user:secret@")),
    () => connect(url, { timout: 1 }),
    () => connect(url, { toString: 1 }),
    () => connect(url, { timeout: Infinity }),
    () => connect(url, { maxBytes: 2 ** 32 }),
    () => connect(url, { concurrency: 0 }),
    () => connect(url, { dims: [1.5] }),
    () => connect(url, { token: "a\nsecret" }),
    () => client.get(7),
    () => client.get("\ud800secret"),
    () => client.get("a", AbortSignal.abort()),
    () => client.getMany("secret"),
    () => client.getIndex("7"),
    () => client.retrieve(undefined),
  ]) {
    await assert.rejects(call, (error) => error instanceof TypeError && !/secret/.test(error), `${call}`);
  }
  for (const index of [-1, 0.5, NaN, 2 ** 53, 2n ** 64n]) {
    await assert.rejects(client.getIndex(index), RangeError);
  }
  assert.equal(seen.length, 1);
});

testIn(BOTH_FETCHES, "a token is presented, and a missing one is a ServerError", async (run) => {
  const url = await cluster(store, ALLOW, { CBPIR_COORDINATOR__CLIENT_TOKENS_FILE: newFile("secret") });
  assert.equal(await run(get, [url, { token: "secret\n" }]), valueFor(7));
  const refusal = { classes: "ServerError < CbpirError < Error", status: 401, kind: "unauthorized" };
  await assert.rejects(run(get, [url]), refusal);
});

testIn(["a page"], "a server that does not allow the origin is named as a cause", async (run) => {
  await assert.rejects(run(get, [await cluster(store)]), { name: "NetworkError", message: /--allow-origin http/ });
});

testIn(EVERYWHERE, "a session reports its progress and its exchanges", async (run) => {
  const { url, seen, routes } = await proxy(await cluster(store, ALLOW, { CBPIR_LIMITS__BODY_SIZE: "64KiB" }));
  const [value, last, exchanges] = await run(async ({ connect, text }, url) => {
    const [last, exchanges] = [{}, []];
    const client = await connect(url, {
      scheme: "xpir",
      dims: [16, 4],
      onProgress: ({ stage, done, total }) => {
        last[stage] = done / total;
      },
      onExchange: (one) => exchanges.push([one.method, `/${one.path}`, one.sent.length, one.received.length]),
    });
    return [text(await client.get("key-7")), last, exchanges];
  }, url);
  assert.equal(value, valueFor(7));
  assert.deepEqual(last, { setup: 1, upload: 1, answer: 1, batch: 1 });
  assert.deepEqual(
    exchanges,
    seen.map((one) => [one.method, one.path, one.body.length, one.reply.body.length]),
  );
  assert.equal(routes().at(-1), "DELETE /v1/sessions/ID");
});

testIn(EVERYWHERE, "a query's secrets come from crypto.getRandomValues alone", async (run) => {
  const distinct = await run(async ({ connect }, url) => {
    const queries = new Set();
    const onExchange = ({ method, sent }) => method === "POST" && queries.add(sent.join());
    const client = await connect(url, { scheme: "packed", onExchange });
    const askTwice = async () => {
      queries.clear();
      await client.getMany(["a", "a"]);
      return queries.size;
    };
    const withRealSecrets = await askTwice();
    crypto.getRandomValues = (bytes) => bytes.fill(1);
    return [withRealSecrets, await askTwice().finally(() => delete crypto.getRandomValues)];
  }, keyed);
  assert.deepEqual(distinct, [2, 1]);
});

test("Node closes its connections before it decodes, whatever the server says", async (t) => {
  const { url } = await proxy(keyed, ({ reply }) => {
    reply.headers.connection = "keep-alive";
  });
  const sockets = [];
  const note = ({ socket }) => sockets.push(socket);
  subscribe("undici:client:connected", note);
  t.after(() => unsubscribe("undici:client:connected", note));
  for (const keepAlive of [false, true]) {
    let isAnyOpen;
    const onExchange = () => {
      isAnyOpen = sockets.some((socket) => !socket.destroyed);
    };
    await (await connect(url, { keepAlive, onExchange })).get("key-7");
    assert.equal(isAnyOpen, keepAlive);
  }
});

test("a server below a path of the page's own origin gets no cookie and no referrer", async (t) => {
  const heard = [];
  const site = await listen(async (request, response) => {
    const [, route] = request.url.split("/db/name/");
    if (!route) return servePackage(request, response.setHeader("set-cookie", "user=1"));
    heard.push(request.headers);
    const body = request.method === "GET" ? null : request;
    const reply = await fetch(`${keyed}/${route}`, { method: request.method, body, duplex: "half" });
    response.writeHead(reply.status).end(Buffer.from(await reply.arrayBuffer()));
  });
  const run = await PLACES["a page"](t, site);
  assert.equal(await run(() => document.cookie), "user=1");
  for (const path of ["/db/name", "/db/name/"]) assert.equal(await run(get, [site + path]), valueFor(7));
  assert.deepEqual(new Set(heard.flatMap(({ cookie, referer }) => [cookie, referer])), new Set([undefined]));
});

testIn(["a page"], "later lookups need no preflight", async (run) => {
  const { url, preflights, routes } = await proxy(keyed);
  await run(async ({ connect }, url) => {
    globalThis.client = await connect(url, { maxAge: 0 });
    await client.get("a");
  }, url);
  assert.equal(preflights.splice(0).at(-1).path, "/v1/retrieve");
  await run(() => client.get("b"));
  assert.deepEqual([routes().slice(-2), preflights], [["GET /v1/info", "POST /v1/retrieve"], []]);
});

testIn(["a page"], "the HTTP cache hides no update, even if a proxy lets it keep descriptions", async (run) => {
  const { url, routes } = await proxy(keyed, ({ reply }) => {
    reply.headers["cache-control"] = "max-age=999";
  });
  await run(async ({ connect }, url) => {
    for (const _ of [1, 2]) await (await connect(url, { maxAge: 0 })).getMany(["a"]);
  }, url);
  assert.equal(routes().filter((route) => route === "GET /v1/info").length, 4);
});

const kept = async () => {
  const stored = await Promise.all((await caches.keys()).map(async (name) => (await caches.open(name)).keys()));
  return stored.flat().map(({ url }) => url.split("/").at(-1));
};

/** The downloads that a new client makes for one lookup. */
async function downloads(run, { url, seen }, options) {
  seen.length = 0;
  assert.equal(await run(get, [url, options]), valueFor(7));
  return seen.filter(({ path }) => path.includes("blobs")).map(({ path, headers }) => `${path} ${headers.range}`);
}

testIn(BROWSER, "the index and the mask are downloaded once, and again if they are damaged", async (run) => {
  const relay = await proxy(keyed);
  const first = await downloads(run, relay);
  assert.equal(first.length, 2);
  assert.deepEqual(await downloads(run, relay), []);
  await run(async () => {
    const cache = await caches.open((await caches.keys())[0]);
    for (const request of await cache.keys()) await cache.put(request, new Response("damaged"));
  });
  assert.deepEqual(await downloads(run, relay), first);
  assert.deepEqual(await downloads(run, relay), []);
});

testIn(["a page"], "without the cache nothing is kept, and the HTTP cache answers nothing", async (run) => {
  const relay = await proxy(keyed);
  const first = await downloads(run, relay, { cache: false });
  assert.equal(first.length, 2);
  assert.deepEqual(await downloads(run, relay, { cache: false }), first);
  assert.deepEqual(await run(kept), []);
});

testIn(["a page"], "a cache that is full or forbidden fails no lookup", async (run) => {
  await run(() => {
    Cache.prototype.put = () => Promise.reject(new DOMException("", "QuotaExceededError"));
  });
  assert.equal(await run(get, [keyed]), valueFor(7));
  await run(() => {
    caches.open = () => Promise.reject(new DOMException("", "SecurityError"));
  });
  assert.equal(await run(get, [keyed]), valueFor(7));
});

testIn(["a page"], "a client follows an update, and its cache drops what is no longer served", async (run) => {
  const changing = await build("key,value\na,old\n", KEYED);
  const url = await cluster(changing, ALLOW, { CBPIR_COORDINATOR__RETIRE_AFTER: "1ms" });
  await run(async ({ connect }, url) => {
    globalThis.client = await connect(url, { maxAge: 0 });
  }, url);
  const ask = () => run(async ({ text }) => text(await client.get("a")));
  assert.deepEqual([await ask(), await run(() => client.keys())], ["old", null]);
  const before = await run(kept);
  await build("key,value\na,new\n", KEYED, changing);
  await until(async () => (await ask()) === "new");
  const stale = async () => {
    await ask();
    return (await run(kept)).filter((name) => before.includes(name));
  };
  await until(async () => (await stale()).length < before.length);
});

test("a client stays on its snapshot for maxAge, unless it is told to refresh", async () => {
  const changing = await build("key,value\na,old\n", KEYED);
  const url = await cluster(changing);
  const [client, watcher] = [await connect(url, { maxAge: 10 ** 9 }), await connect(url, { maxAge: 0 })];
  const ask = async (whom) => Buffer.from(await whom.get("a")).toString();
  await build("key,value\na,new\n", KEYED, changing);
  await until(async () => (await ask(watcher)) === "new");
  assert.equal(await ask(client), "old");
  await client.refresh();
  assert.equal(await ask(client), "new");
});
