// Named databases, and updates under a client that is connected.

import assert from "node:assert/strict";
import { test } from "node:test";

import { connect } from "cbpir";

import { build, cluster, manyRows, proxy, until, update, valueFor } from "./cluster.mjs";
import { ALLOW, BOTH_FETCHES, testIn } from "./places.mjs";

const KEYED = "--key key --value value";
const store = await build("key,value\na,unnamed\n", KEYED);
for (const name of ["one", "two"]) await build(`key,value\na,${name}\n`, `${KEYED} --db ${name}`, store);
const several = await cluster(store, ALLOW);

const get = async ({ connect, text }, [url, options]) => text(await (await connect(url, options)).get("a"));

testIn(BOTH_FETCHES, "a database is named by the option, or else by the URL", async (run) => {
  assert.equal(await run(get, [several]), "unnamed");
  assert.equal(await run(get, [several, { database: "one" }]), "one");
  assert.equal(await run(get, [`${several}/db/two`]), "two");
  assert.equal(await run(get, [`${several}/db/two/`, { database: "one" }]), "one");
  await assert.rejects(run(get, [several, { database: "three" }]), { name: "UsageError", message: /three/ });
});

test("a name that no database can have is refused before anything is sent", async () => {
  const { url, seen } = await proxy(several);
  for (const database of ["", "One", "../one", "one/v1"]) {
    await assert.rejects(connect(url, { database }), { name: "UsageError", message: /a database's name/ });
  }
  assert.deepEqual(seen, []);
});

testIn(["a page"], "one database does not push another's downloads out of the cache", async (run) => {
  const { url, routes } = await proxy(several);
  const downloads = [];
  for (const database of ["one", "two", "one"]) {
    assert.equal(await run(get, [url, { database }]), database);
    downloads.push(routes().filter((route) => route.includes("blobs")).length);
  }
  assert.ok(0 < downloads[0] && downloads[0] < downloads[1]);
  assert.equal(downloads[2], downloads[1]);
});

testIn(BOTH_FETCHES, "connected clients of every scheme see an update, and name its snapshot", async (run) => {
  const schemes = ["auto", "packed", "xpir", "simplepir", "batch", "download"];
  const changing = await build(manyRows(), `${KEYED} --db list --hint --batch`);
  const url = await cluster(changing, ALLOW);
  await run(
    async ({ connect }, [url, schemes]) => {
      const connecting = schemes.map((scheme) => connect(url, { database: "list", scheme, maxAge: 0 }));
      globalThis.clients = await Promise.all(connecting);
    },
    [url, schemes],
  );
  const ask = (which) =>
    run(async ({ text }, which) => {
      const batch = await clients[which].retrieveMany(["key-1", "added", "key-2", "key-3"]);
      return batch.map(({ value, stats }) => [stats.snapshot, text(value)]);
    }, which);
  const snapshot = async () => (await ask(0))[0][0];
  const allGive = async (values) => {
    const served = await snapshot();
    const expected = values.map((value) => [served, value]);
    for (const [which, scheme] of schemes.entries()) assert.deepEqual(await ask(which), expected, scheme);
    return served;
  };

  const old = await allGive([valueFor(1), null, valueFor(2), valueFor(3)]);
  await update(changing, "key,value\nkey-1,changed\nadded,new\n", "key-2", `${KEYED} --db list`);
  await until(async () => (await snapshot()) !== old);
  await allGive(["changed", "new", null, valueFor(3)]);
});
