// The example page, served by its own command and used by keyboard. SCREENSHOTS may name a folder.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

import { newFile, proxy, start } from "./cluster.mjs";
import { newPage } from "./places.mjs";

const installed = dirname(fileURLToPath(import.meta.resolve("cbpir")));
const serve = (...flags) => start(process.env.EXAMPLE, ["--port", "0", "--package", installed, ...flags]);
const sha1 = (text) => createHash("sha1").update(text).digest("hex");
const sample = await serve("--rows", "100000");

/** Types over what is in the field, which has the focus, and returns the answer. */
async function check(page, password) {
  if (!(await page.isVisible("#password:focus"))) await page.keyboard.press("Tab");
  await page.keyboard.press("ControlOrMeta+A");
  await page.keyboard.type(password);
  assert.ok(await page.isHidden("#answer"));
  await page.keyboard.press("Enter");
  await page.waitForSelector("#answer:not([data-state=waiting])");
  return page.innerText("#answer");
}

test("the page tells a breached password from another, with the same traffic and without sending either", async (t) => {
  const page = await newPage(t, sample);
  await page.waitForSelector("#about:has-text('no real breach')");
  const requests = [];
  page.on("request", (request) => requests.push(request));

  assert.match(await check(page, "hunter2"), /in a breach\s+The list has it 14,285 times/);
  assert.match(await page.innerText("#exchanges"), /GET \/v1\/info.*GET \/v1\/blobs.*POST \/v1\/retrieve/s);
  assert.ok(await page.isVisible("#noise"));
  const query = await page.innerText("#exchanges tr:last-child");
  assert.match(await check(page, "a long one of my own"), /Not in this list/);
  assert.equal(await page.innerText("#exchanges tr:last-child"), query);

  assert.equal(requests.filter((request) => request.method() === "POST").length, 2);
  assert.notEqual(new URL(requests.at(-1).url()).origin, new URL(sample).origin);
  const sent = Buffer.concat(
    requests.flatMap((one) => [one.url(), JSON.stringify(one.headers()), one.postDataBuffer() ?? ""]).map(Buffer.from),
  );
  for (const secret of ["hunter2", sha1("hunter2").slice(0, 10), Buffer.from(sha1("hunter2"), "hex").subarray(0, 6)]) {
    assert.ok(!sent.includes(secret));
  }

  assert.doesNotMatch(await page.innerText("#hash"), /[0-9a-f]/);
  for (const key of ["Tab", "Tab", "Space"]) await page.keyboard.press(key);
  assert.equal(await page.innerText("#hash"), sha1("a long one of my own"));
});

test("the requests after a wrong answer are those after a right one", async (t) => {
  const { server } = await (await fetch(`${sample}config.json`)).json();
  let isDamaged;
  const { url, seen } = await proxy(server, ({ path, reply }) => {
    if (isDamaged && path === "/v1/retrieve") reply.body.fill(7, 100);
  });
  const requestsAfter = async (damage, verdict) => {
    const page = await newPage(t, sample);
    await page.clock.install();
    await page.route("**/config.json", (route) => route.fulfill({ json: { server: url, about: "Proxied" } }));
    await page.reload();
    isDamaged = damage;
    assert.match(await check(page, "hunter2"), verdict);
    isDamaged = false;
    seen.length = 0;
    // Past `maxAge`, so that the next check asks what is served.
    await page.clock.fastForward(5000);
    assert.match(await check(page, "another"), /Not in this list/);
    return seen.map(({ method, path, headers }) => ({ method, path, ...headers, "cbpir-affinity": "random" }));
  };
  const usual = await requestsAfter(false, /in a breach/);
  assert.ok(usual[0]["if-none-match"]);
  assert.deepEqual(await requestsAfter(true, /the answer is wrong/), usual);
});

test("the page fits a phone and a desk", async (t) => {
  for (const [width, colorScheme, password] of [
    [320, "dark", "other"],
    [390, "light", "other"],
    [390, "light", "qwerty"],
    [1200, "dark", "other"],
    [1200, "light", "qwerty"],
  ]) {
    const page = await newPage(t, sample, { viewport: { width, height: 800 }, colorScheme });
    await check(page, password);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
    const folder = process.env.SCREENSHOTS;
    if (folder)
      await page.screenshot({ path: join(folder, `${width}-${colorScheme}-${password}.png`), fullPage: true });
  }
});

test("a value is shown as text, and a failure is never shown as absence", async (t) => {
  const markup = "<img src=x onerror=alert(1)>";
  const page = await newPage(t, await serve("--list", newFile(`${sha1("a").toUpperCase()}:${markup}\n`)));
  assert.ok((await check(page, "a")).includes(markup));
  assert.equal(await page.locator("img").count(), 0);

  await page.reload();
  await page.route("**/v1/**", (route) => route.abort());
  assert.match(await check(page, "b"), /could not be checked.*cannot reach/s);
  await page.unrouteAll();
  assert.match(await check(page, "b"), /Not in this list/);
});
