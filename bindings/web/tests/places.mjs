// Runs one function in each place where the package works.

import { test } from "node:test";

import * as cbpir from "cbpir";
import { chromium } from "playwright-core";

import { atEnd, listen, servePackage } from "./cluster.mjs";

export const browser = await chromium.launch({ executablePath: process.env.CHROMIUM });
atEnd(() => browser.close());

/** The origin of the test page, which is no server's. */
export const origin = await listen(servePackage);
export const ALLOW = ["--allow-origin", origin];

/** It is sent to the browser as text. An error comes back as its fields, with the names of its classes. */
async function attempt(action, cbpir, argument) {
  const text = (bytes) => bytes && new TextDecoder().decode(bytes);
  try {
    return { value: await action({ ...cbpir, text }, argument) };
  } catch (error) {
    const classes = [];
    for (let object = Object.getPrototypeOf(error); object; object = Object.getPrototypeOf(object))
      classes.push(object.constructor.name);
    const { name, message, status, kind } = error;
    return { error: { name, message, status, kind, classes: classes.slice(0, -1).join(" < ") } };
  }
}

function unwrap({ value, error }) {
  if (error) throw Object.assign(new Error(error.message), error);
  return value;
}

/** A page with a profile of its own. Any uncaught error in it fails the test. */
export async function newPage(t, url, options = {}) {
  const context = await browser.newContext(options);
  const uncaught = [];
  context.on("weberror", (error) => uncaught.push(error.error()));
  t.after(async () => {
    await context.close();
    if (uncaught.length) throw uncaught[0];
  });
  const page = await context.newPage();
  await page.goto(url);
  return page;
}

const runIn = (scope) => async (action, argument) => {
  const call = `(${attempt})(${action}, cbpir, ${JSON.stringify(argument)})`;
  return unwrap(await scope.evaluate(`import(origin + "/cbpir.js").then((cbpir) => ${call})`));
};

/** Each gives `run(action, argument)`. The action gets the package and the argument, and nothing else. */
export const PLACES = {
  Node: async () => async (action, argument) => unwrap(await attempt(action, cbpir, argument)),
  "a page": async (t, url = origin) => runIn(await newPage(t, url)),
  "a worker": async (t) => {
    const page = await newPage(t, origin);
    const started = page.waitForEvent("worker");
    await page.evaluate(() => {
      globalThis.worker = new Worker("cbpir.js", { type: "module" });
    });
    return runIn(await started);
  },
};

export function testIn(places, behaviour, body) {
  for (const place of places) {
    test(`${behaviour}, in ${place}`, async (t) => body(await PLACES[place](t), t));
  }
}

export const EVERYWHERE = Object.keys(PLACES);
export const BROWSER = ["a page", "a worker"];
export const BOTH_FETCHES = ["Node", "a page"];
