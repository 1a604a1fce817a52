// Real servers, and a proxy that records or spoils what passes between them and a client.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer, request as httpRequest } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { buffer } from "node:stream/consumers";
import { after } from "node:test";
import { promisify } from "node:util";

const folder = mkdtempSync(join(tmpdir(), "cbpir-web-"));
const cleanups = [() => rmSync(folder, { recursive: true })];
after(async () => {
  for (const cleanup of cleanups.reverse()) await cleanup();
});

export const atEnd = (cleanup) => cleanups.push(cleanup);
export const newFolder = () => mkdtempSync(join(folder, "x"));
export const run = promisify(execFile);

export function newFile(contents, name = "file") {
  const path = join(newFolder(), name);
  writeFileSync(path, contents);
  return path;
}

/** Builds a store from rows of `key,value`, or from any file with `flags` of its own. */
export async function build(contents, flags, store = join(newFolder(), "store")) {
  const input = typeof contents === "string" ? newFile(contents, "rows.csv") : newFile(contents);
  await run(process.env.CBPIR_BIN, ["build", input, "--store", store, ...flags.split(" ")]);
  return store;
}

/** Changes and adds the rows of `key,value`, and deletes one key. */
export async function update(store, rows, deleted, flags) {
  const changes = [newFile(rows, "rows.csv"), "--delete", newFile(deleted)];
  await run(process.env.CBPIR_BIN, ["update", ...changes, "--store", store, ...flags.split(" ")]);
}

/** Starts a program that runs until the tests end, and returns the last word of its first line. */
export async function start(program, args, env = {}) {
  const child = spawn(program, args, {
    env: { ...process.env, CBPIR_LOG__LEVEL: "error", ...env },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const ended = once(child, "exit");
  atEnd(async () => {
    child.kill();
    await ended;
  });
  for await (const line of createInterface(child.stdout)) return line.split(" ").at(-1);
  throw new Error(`${program} has not started`);
}

/** A coordinator and two workers, each in a process of its own. */
export async function cluster(store, flags = [], env = {}) {
  const common = ["--store", store, "--listen", "127.0.0.1:0"];
  const settings = { CBPIR_TIMEOUTS__DRAIN: "1ms", CBPIR_COORDINATOR__POLL_INTERVAL: "100ms", ...env };
  const server = (...args) => start(process.env.CBPIR_BIN, [...args, ...common], settings);
  const workers = await Promise.all([1, 2].map(() => server("worker", "--threads", "1")));
  const url = await server("coordinator", "--worker", workers.join(), ...flags);
  await until(async () => (await fetch(`${url}/readyz`)).ok);
  return url;
}

/** The deadline only keeps a broken test from hanging. */
export async function until(condition) {
  const deadline = Date.now() + 90_000;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`still not so: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}

export async function listen(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  atEnd(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/**
 * Passes requests on to `upstream`, and lists them in `seen`, and preflights in `preflights`.
 * `spoil(exchange, response)` may change `exchange.reply`, or return true if it replies itself.
 */
export async function proxy(upstream, spoil = () => {}) {
  const [seen, preflights] = [[], []];
  const url = await listen(async (request, response) => {
    const { method, url: path, headers } = request;
    const exchange = { method, path, headers, response };
    try {
      exchange.body = await buffer(request);
      const onward = httpRequest(upstream + path, { method, headers, agent: false }).end(exchange.body);
      const [reply] = await once(onward, "response");
      exchange.reply = { status: reply.statusCode, headers: reply.headers, body: await buffer(reply) };
    } catch {
      return response.destroy();
    }
    (method === "OPTIONS" ? preflights : seen).push(exchange);
    if (method !== "OPTIONS" && (await spoil(exchange, response)) === true) return;
    const { status, headers: replyHeaders, body } = exchange.reply;
    delete replyHeaders["transfer-encoding"];
    response.writeHead(status, { ...replyHeaders, "content-length": body.length }).end(body);
  });
  const routes = () => seen.map(({ method, path }) => `${method} ${path.replace(/\/[0-9a-f]{32,}/, "/ID")}`);
  return { url, seen, preflights, routes };
}

/** Serves a blank page, and the package as it is installed. */
export function servePackage({ url }, response) {
  const type = { js: "text/javascript", wasm: "application/wasm" }[/^\/\w+\.(js|wasm)$/.exec(url)?.[1]];
  const body = type ? readFileSync(new URL(`.${url}`, import.meta.resolve("cbpir"))) : "<!doctype html>";
  response.writeHead(200, { "content-type": type ?? "text/html" }).end(body);
}

/** So many rows that a query is cheaper than downloading them all. */
export function manyRows() {
  const rows = Array.from({ length: 20_000 }, (_, n) => `key-${n},${valueFor(n)}\n`);
  return `key,value\n${rows.join("")}größe 📞,ünï\nempty,\n`;
}

export const valueFor = (n) => `value-${n}`.padEnd(100, ".");
