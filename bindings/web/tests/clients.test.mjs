// The clients share one logic, so for one lookup they send the same requests, with bodies of the same sizes.

import assert from "node:assert/strict";
import { test } from "node:test";

import { build, cluster, manyRows, newFolder, proxy, run, valueFor } from "./cluster.mjs";
import { ALLOW, PLACES } from "./places.mjs";

const store = await build(manyRows(), "--key key --value value --hint --batch");
const server = await cluster(store, ALLOW, { CBPIR_LIMITS__BODY_SIZE: "128KiB" });

const PYTHON = `
import sys, cbpir
sys.stdout.buffer.write(cbpir.Client(sys.argv[1], scheme=sys.argv[2]).get("key-7"))`;

async function native(program, ...args) {
  return (await run(program, args, { env: { ...process.env, CBPIR_CACHE_DIR: newFolder() } })).stdout;
}

const web = (place) => async (url, scheme, t) =>
  (await PLACES[place](t))(
    async ({ connect, text }, [url, scheme]) => text(await (await connect(url, { scheme })).get("key-7")),
    [url, scheme],
  );

const CLIENTS = {
  Rust: (url, scheme) => native(process.env.CBPIR_BIN, "get", "--url", url, "--scheme", scheme, "key-7"),
  Python: (url, scheme) => native(process.env.PYTHON, "-c", PYTHON, url, scheme),
  Node: web("Node"),
  Chromium: web("a page"),
};

/** What a new client sends for one lookup, without what is drawn at random. */
async function traffic(client, scheme, t) {
  const { url, seen } = await proxy(server);
  assert.equal(await client(url, scheme, t), valueFor(7));
  // On a busy machine a client may ask again what is served, or ask for an answer too early.
  const always = seen.filter(({ reply }) => ![202, 304].includes(reply.status));
  return always.map(({ method, path, headers, body, reply }) => ({
    request: `${method} ${path.replace(/sessions\/\w+/, "sessions/ID")}`,
    headers: [headers["content-type"], headers.range, headers["cbpir-affinity"]?.length],
    bytes: [body.length, reply.body.length],
  }));
}

for (const [scheme, last] of [
  ["auto", /^POST \/v1\/retrieve/],
  ["simplepir", /^POST \/v1\/retrieve/],
  ["xpir", /^DELETE \/v1\/sessions/],
  ["batch", /^DELETE \/v1\/sessions|^POST \/v1\/retrieve/],
  ["download", /^GET \/v1\/blobs/],
]) {
  test(`Rust, Python, Node and Chromium send the same requests with ${scheme}`, async (t) => {
    const { Rust, ...others } = CLIENTS;
    const expected = await traffic(Rust, scheme, t);
    assert.match(expected.at(-1).request, last);
    for (const [name, client] of Object.entries(others)) {
      assert.deepEqual({ [name]: await traffic(client, scheme, t) }, { [name]: expected });
    }
  });
}
