// What the package does with a server that is down, slow, refusing or sending nonsense.

import assert from "node:assert/strict";
import { test } from "node:test";

import { CbpirError, connect } from "cbpir";

import {
  build,
  cluster,
  listen,
  manyRows,
  proxy,
  run as runProgram,
  servePackage,
  until,
  valueFor,
} from "./cluster.mjs";
import { BOTH_FETCHES, EVERYWHERE, PLACES, testIn } from "./places.mjs";

const CORS = { "access-control-allow-origin": "*" };
const store = await build(manyRows(), "--key key --value value");
const server = await cluster(store, ["--allow-origin", "*"], { CBPIR_LIMITS__BODY_SIZE: "256KiB" });

const get = async ({ connect, text }, [url, options]) => text(await (await connect(url, options)).get("key-7"));

/** A proxy that spoils the replies on one route. */
const spoiling = (route, spoil) =>
  proxy(server, (exchange, response) => exchange.path.includes(route) && spoil(exchange.reply, response));

const answering = (route, status, body, headers = {}) =>
  spoiling(route, (reply) => void Object.assign(reply, { status, body, headers: { ...CORS, ...headers } }));

testIn(EVERYWHERE, "a server that is down is a NetworkError", async (run) => {
  const url = await listen((_, response) => response.destroy());
  await assert.rejects(run(get, [url]), { classes: "NetworkError < CbpirError < Error", message: /cannot reach/ });
});

testIn(BOTH_FETCHES, "a server that stalls before or within its reply is a TimeoutError", async (run) => {
  const within = (_, response) => {
    response.writeHead(200, CORS).write("a");
    return true;
  };
  for (const stall of [() => true, within]) {
    await assert.rejects(run(get, [(await spoiling("info", stall)).url, { timeout: 100 }]), {
      name: "TimeoutError",
      classes: "TimeoutError < NetworkError < CbpirError < Error",
    });
  }
});

testIn(BOTH_FETCHES, "after a broken reply the same query goes again", async (run) => {
  let faults = 2;
  const { url, seen } = await spoiling("retrieve", (_, response) => {
    if (faults-- <= 0) return false;
    response.writeHead(200, { ...CORS, "content-length": 100 }).write("a", () => response.destroy());
    return true;
  });
  assert.equal(await run(get, [url]), valueFor(7));
  const queries = seen.filter(({ method }) => method === "POST").map(({ body }) => body);
  assert.deepEqual(queries, Array(3).fill(queries[0]));
});

testIn(BOTH_FETCHES, "a refusal is a ServerError with its kind", async (run) => {
  for (const [status, kind] of [
    [429, "busy"],
    [500, "internal"],
  ]) {
    const { url } = await answering("retrieve", status, JSON.stringify({ type: kind, status, detail: "not now" }));
    await assert.rejects(run(get, [url, { patience: 0 }]), { name: "ServerError", status, kind, message: /not now/ });
  }
});

test("a server's control characters do not reach the terminal", async () => {
  const problem = { type: "internal", status: 500, detail: "\x1b[2J\n\x9b" };
  const { url } = await answering("info", 500, Buffer.from(JSON.stringify(problem)));
  await assert.rejects(connect(url), { message: `${url}/ answered 500: \\u{1b}[2J\\n\\u{9b}` });
});

testIn(BOTH_FETCHES, "nonsense is a ProtocolError", async (run) => {
  for (const route of ["info", "blobs", "retrieve"]) {
    for (const [status, body] of [
      [200, "<h1>Welcome</h1>"],
      [200, ""],
      [204, ""],
      [418, "<h1>Tea</h1>"],
    ]) {
      const { url } = await answering(route, status, body);
      await assert.rejects(run(get, [url]), { classes: "ProtocolError < CbpirError < Error" }, `${route} ${status}`);
    }
  }
  const { url } = await spoiling("blobs", ({ body }) => {
    body[0] ^= 1;
  });
  await assert.rejects(run(get, [url]), { name: "ProtocolError", message: /does not match its hash/ });
  await assert.rejects(run(get, [(await answering("info", 404, "")).url]), { message: /not a cbpir coordinator/ });
});

testIn(BOTH_FETCHES, "a reply that is too long is cut off, and not waited for", async (run) => {
  const { url, seen } = await spoiling("retrieve", (_, response) => {
    response.writeHead(200, CORS).write(Buffer.alloc(1 << 20));
    return true;
  });
  await assert.rejects(run(get, [url]), { name: "ProtocolError", message: /a reply exceeds/ });
  await until(() => seen.at(-1).response.destroyed);
});

testIn(BOTH_FETCHES, "a redirect is not followed", async (run) => {
  const elsewhere = await proxy(server);
  const { url } = await answering("retrieve", 307, "", { location: `${elsewhere.url}/v1/retrieve` });
  await assert.rejects(run(get, [url]), { name: "ProtocolError", message: /redirects are not followed/ });
  assert.deepEqual([elsewhere.seen, elsewhere.preflights], [[], []]);
});

testIn(BOTH_FETCHES, "a wrong answer is an error, and is not asked for again", async (run) => {
  const { url, routes } = await spoiling("retrieve", ({ body }) => void body.fill(7, 100));
  await assert.rejects(run(get, [url]), { classes: "WrongAnswerError < CbpirError < Error" });
  assert.equal(routes().indexOf("POST /v1/retrieve"), routes().length - 1);
});

testIn(EVERYWHERE, "an abort ends the request and the session, and leaves the client usable", async (run) => {
  let isHeld = true;
  const { url, seen, routes } = await spoiling("/answer/", () => isHeld);
  await run(async ({ connect }, url) => {
    globalThis.stop = new AbortController();
    globalThis.client = await connect(url, { scheme: "xpir", dims: [32, 4] });
  }, url);
  const lookup = run(() => client.get("key-7", { signal: stop.signal }));
  const aborted = assert.rejects(lookup, { name: "AbortError" });
  await until(() => routes().at(-1) === "GET /v1/sessions/ID/answer/0");
  const { response } = seen.at(-1);
  await run(() => stop.abort());
  await aborted;
  await until(() => response.destroyed && routes().at(-1) === "DELETE /v1/sessions/ID");
  isHeld = false;
  assert.equal(await run(async ({ text }) => text(await client.get("key-7"))), valueFor(7));
});

testIn(BOTH_FETCHES, "a signal's own reason is thrown, and an aborted one sends nothing", async (run) => {
  const { url, seen } = await spoiling("info", () => true);
  const early = run(({ connect }, url) => connect(url, { signal: AbortSignal.abort(new Error("mine")) }), url);
  await assert.rejects(early, { message: "mine" });
  assert.deepEqual(seen, []);
  const late = run(({ connect }, url) => connect(url, { signal: AbortSignal.timeout(50) }), url);
  await assert.rejects(late, { name: "TimeoutError", classes: "DOMException < Error" });
});

test("aborting the call that downloads does not hold up the one that waits for it", async () => {
  let held = 0;
  const { url } = await spoiling("blobs", () => held++ === 0);
  const [client, stop] = [await connect(url), new AbortController()];
  const first = assert.rejects(client.get("key-1", { signal: stop.signal }), { name: "AbortError" });
  await until(() => held > 0);
  const second = client.get("key-7");
  stop.abort();
  await first;
  assert.equal(Buffer.from(await second).toString(), valueFor(7));
});

test("a changed byte in the description gives neither a trap nor a wrong value", async () => {
  const { length } = Buffer.from(await (await fetch(`${server}/v1/info`)).arrayBuffer());
  let position;
  const { url } = await spoiling("info", ({ body }) => {
    body[position] ^= 1 << (position % 8);
  });
  const names = new Set();
  for (position = 0; position < length; position += 7) {
    try {
      assert.equal(Buffer.from(await (await connect(url)).get("key-7")).toString(), valueFor(7));
    } catch (error) {
      assert.ok(error instanceof CbpirError && !error.cause, `at byte ${position}: ${error}`);
      names.add(error.name);
    }
  }
  assert.ok(names.has("ProtocolError"));
});

test("running out of memory fails that client's calls, and no other's", async () => {
  const script = `
    import { connect } from "cbpir";
    const url = process.argv[1];
    const [greedy, modest] = [await connect(url, { scheme: "xpir", dims: [600] }), await connect(url)];
    const outcomes = await Promise.allSettled([greedy.get("a"), greedy.get("b")]);
    outcomes.push(...(await Promise.allSettled([greedy.keys()])));
    console.log(JSON.stringify([...outcomes.map(({ reason }) => String(reason)), (await modest.get("key-7")).length]));`;
  const flags = ["--wasm-max-mem-pages=96", "--input-type=module", "--eval", script, server];
  const { stdout } = await runProgram(process.execPath, flags, { cwd: import.meta.dirname });
  const failure = "CbpirError: the client has run out of memory, or has a fault; connect again";
  assert.deepEqual(JSON.parse(stdout), [failure, failure, failure, 100]);
});

test("a page that could not load the Wasm can try again", async (t) => {
  let isMissing = true;
  const site = await listen((request, response) =>
    isMissing && request.url.endsWith(".wasm") ? response.writeHead(404).end() : servePackage(request, response),
  );
  const run = await PLACES["a page"](t, site);
  await assert.rejects(run(get, [server]), { name: "CbpirError", message: /cannot load .*cbpir.wasm.*404/ });
  isMissing = false;
  assert.equal(await run(get, [server]), valueFor(7));
});
