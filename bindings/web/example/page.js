// Checks a password against a list with lines of SHA1:count, as client/examples/breached_password.rs does.
// config.json names the server, and says a word about its list.
//
// Nothing is fetched because of an answer, not even a picture: that would tell what the answer was.
// All that the server sends is shown as text.

/** @import { Bytes, Client, Exchange, Progress, Stats } from "./api.js" */

import { WrongAnswerError, connect } from "./cbpir.js";

/** @type {(id: string) => any} */
const element = (id) => document.getElementById(id);

/** @type {HTMLInputElement} */
const password = element("password");

/** A check that takes longer than this many milliseconds is given up. */
const PATIENCE = 60_000;

/** What the routes are for, by the start of a request. */
const PURPOSES = Object.entries({
  "GET v1/info": "Which list is served",
  "GET v1/blobs": "Public data, the same for everyone",
  "POST v1/evaluate": "A blinded request to open one entry",
  "POST v1/retrieve": "The encrypted query and its answer",
  "POST v1/sessions": "The start of a large query",
  "PUT v1/sessions": "A part of the encrypted query",
  "GET v1/sessions": "A part of the encrypted answer",
  "DELETE v1/sessions": "The end of the query",
});

/** @type {Promise<{server: string, about: string}>} */
const config = fetch("config.json").then((response) => response.json());

/**
 * It is kept whatever a check gives. A new one starts with other requests, which would tell the server
 * that the answer it had damaged was the wanted one.
 * @type {Client | undefined}
 */
let client;
let running = new AbortController();
let hash = "";

element("form").addEventListener("submit", (/** @type {Event} */ event) => {
  event.preventDefault();
  void check();
});
// An answer must never stand beside another password than its own.
password.addEventListener("input", reset);
element("show").addEventListener("change", showSecrets);
config.then(({ about }) => element("about").append(about), showFailure);

async function check() {
  reset();
  const current = running;
  const timer = setTimeout(() => current.abort(new Error("the server took over a minute")), PATIENCE);
  const { signal } = current;
  showAnswer("waiting", "Checking…", "The server is working through its whole list.");
  element("progress").hidden = false;
  try {
    const [key, asked] = [await sha1(password.value), new Date()];
    client ??= await connect((await config).server, { signal, onProgress: showProgress, onExchange: showExchange });
    const { value, stats } = await client.retrieve(key, { signal });
    hash = key;
    showValue(value);
    showCosts(stats, asked);
  } catch (error) {
    if (current === running) {
      showFailure(error);
    }
  } finally {
    clearTimeout(timer);
  }
}

/** @param {string} text */
async function sha1(text) {
  if (!isSecureContext) {
    throw new Error("this page must be served over HTTPS, or from localhost");
  }
  const digest = await crypto.subtle.digest("SHA-1", new TextEncoder().encode(text));
  return Array.from(new Uint8Array(digest), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

function reset() {
  running.abort();
  running = new AbortController();
  hash = "";
  for (const id of ["answer", "progress", "knowledge", "wire", "query"]) {
    element(id).hidden = true;
  }
  element("progress").removeAttribute("value");
  element("exchanges").replaceChildren();
  element("summary").textContent = "";
  showSecrets();
}

function showSecrets() {
  const isShown = element("show").checked;
  password.type = isShown ? "text" : "password";
  element("hash").textContent = isShown ? hash : "•".repeat(hash.length);
}

/**
 * @param {"waiting" | "found" | "absent" | "failed"} state
 * @param {string} verdict
 * @param {string} advice
 */
function showAnswer(state, verdict, advice) {
  element("verdict").textContent = verdict;
  element("advice").textContent = advice;
  element("answer").dataset.state = state;
  element("answer").hidden = false;
  element("progress").hidden = true;
  element("answer").scrollIntoView({ block: "nearest" });
}

/** @param {Bytes | null} value */
function showValue(value) {
  if (!value) {
    showAnswer("absent", "Not in this list", "That does not make it a good password, and other lists may have it.");
    return;
  }
  const text = new TextDecoder().decode(value);
  const times = /^\d+$/.test(text) && `${BigInt(text).toLocaleString("en")} ${text === "1" ? "time" : "times"}`;
  const fact = times ? `The list has it ${times}.` : `The list says: ${text}.`;
  showAnswer("found", "Yes, it is in a breach", `${fact} Change it wherever you use it.`);
}

/** @param {any} error */
function showFailure(error) {
  const warning = "If you ask again, a dishonest server may learn that it damaged your entry.";
  const advice = `This says nothing about the password. The cause: ${error.message}.`;
  showAnswer("failed", "It could not be checked", error instanceof WrongAnswerError ? `${advice} ${warning}` : advice);
}

/**
 * @param {Stats} stats
 * @param {Date} asked
 */
function showCosts(stats, asked) {
  const [list, own] = [size(stats.databaseBytes), stats.querySeconds + stats.decodeSeconds];
  element("summary").textContent =
    stats.scheme === "download"
      ? `The list has only ${list}, so your device fetched all of it, once, and searched it by itself.`
      : `The server went through all ${list} of the list with the scheme “${stats.scheme}”, and answered in ` +
        `${duration(stats.serverSeconds)}. Your device spent ${duration(own)} on encrypting and decrypting.`;
  element("time").textContent = asked.toLocaleTimeString();
  element("knowledge").hidden = element("wire").hidden = false;
  showSecrets();
}

/** @param {Progress} progress */
function showProgress({ done, total }) {
  if (done > 0 && done < total) {
    element("progress").value = done / total;
  } else {
    element("progress").removeAttribute("value");
  }
}

/** @param {Exchange} exchange */
function showExchange({ method, path, status, sent, received }) {
  const row = element("exchange").content.cloneNode(true);
  const purpose = PURPOSES.find(([start]) => `${method} ${path}`.startsWith(start))?.[1];
  const shortPath = path.replace(/([0-9a-f]{4})[0-9a-f]{28,}/, "$1…");
  row.querySelector(".purpose").textContent = status < 400 ? purpose : `Refused with status ${status}`;
  row.querySelector(".route").textContent = `${method} /${shortPath}`;
  row.querySelector(".sent").textContent = size(sent.length);
  row.querySelector(".received").textContent = size(received.length);
  element("exchanges").append(row);
  element("wire").hidden = false;
  drawQuery(sent);
}

/**
 * Draws bytes from the middle of `sent`, past the names of its fields, if it is long enough.
 * @param {Bytes} sent
 */
function drawQuery(sent) {
  const canvas = element("noise");
  const picture = new ImageData(canvas.width, canvas.height);
  const squares = canvas.width * canvas.height;
  if (sent.length < 2 * squares) {
    return;
  }
  const piece = sent.subarray(sent.length / 2).subarray(0, squares);
  for (const [square, byte] of piece.entries()) {
    picture.data.set([72, 104, 232, byte], 4 * square);
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
  element("query").hidden = false;
}

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))}\u00a0${["B", "KB", "MB", "GB"][power]}`;
}

/** @param {number} seconds */
function duration(seconds) {
  return seconds < 1 ? `${Math.ceil(seconds * 1000)}\u00a0ms` : `${seconds.toFixed(1)}\u00a0s`;
}
