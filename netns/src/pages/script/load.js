// Makes a recorded page's requests at their times, checks the bodies, and tells the lab how each went.

/**
 * @typedef {{url: string, startMs: number, size: number, seed: string}} Planned
 * @typedef {{response: Response, body: ArrayBuffer, timing: PerformanceResourceTiming}} Download
 * @typedef {{cacheStatus: string, protocol: string, openedConnection: boolean, lateMs: number,
 *   waitMs: number}} Received
 * @typedef {{intact: Received} | {failed: string}} Outcome
 */

const PATIENCE_MS = 120_000;

/**
 * Who waits for the timing of which URL.
 * @type {Map<string, (timing: PerformanceResourceTiming) => void>}
 */
const awaited = new Map();

new PerformanceObserver((list) => {
  for (const entry of list.getEntries()) {
    if (entry instanceof PerformanceResourceTiming) awaited.get(entry.name)?.(entry);
  }
}).observe({ type: "resource" });

/**
 * @param {string} url
 * @param {number} due By `performance.now()`.
 * @returns {Promise<Download>}
 */
async function download(url, due) {
  // A timer takes whole milliseconds.
  await new Promise((resolve) => setTimeout(resolve, Math.ceil(due - performance.now())));
  /** @type {Promise<PerformanceResourceTiming>} */
  const timing = new Promise((resolve) => awaited.set(url, resolve));
  // Any cache mode but the default would add a Cache-Control that the entry obeys.
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  return { response, body: await response.arrayBuffer(), timing: await timing };
}

/**
 * Eight bytes of an object, as `Content::bytes` in content.rs makes them.
 * @param {bigint} seed
 * @param {number} index
 */
function word(seed, index) {
  const mixed = BigInt.asUintN(64, (seed ^ BigInt(index)) * 0x9e3779b97f4a7c15n);
  return mixed ^ (mixed >> 29n);
}

/**
 * @param {ArrayBuffer} body
 * @param {bigint} seed
 * @returns {number | undefined} The offset of the first wrong byte.
 */
function firstWrongByte(body, seed) {
  const view = new DataView(body);
  const words = Math.floor(body.byteLength / 8);
  let index = 0;
  while (index < words && view.getBigUint64(index * 8, true) === word(seed, index)) index++;
  // Here is a wrong word, or the bytes after the last whole one.
  let expected = word(seed, index);
  for (let offset = index * 8; offset < body.byteLength; offset++) {
    if (view.getUint8(offset) !== Number(expected & 0xffn)) return offset;
    expected >>= 8n;
  }
  return undefined;
}

/**
 * @param {Planned} planned
 * @param {PromiseSettledResult<Download> | undefined} result
 * @param {number} begun
 * @returns {Outcome}
 */
function judge({ size, seed, startMs }, result, begun) {
  if (result?.status !== "fulfilled") return { failed: String(result?.reason) };
  const { response, body, timing } = result.value;
  if (response.status !== 200) return { failed: `the status was ${response.status}` };
  if (body.byteLength !== size) return { failed: `the body had ${body.byteLength} bytes` };
  const wrong = firstWrongByte(body, BigInt(seed));
  if (wrong !== undefined) return { failed: `the body was wrong at byte ${wrong}` };
  if (timing.requestStart === 0) return { failed: "the response had no Timing-Allow-Origin" };
  if (timing.transferSize < size) return { failed: "the body came from the browser's cache" };
  return {
    intact: {
      cacheStatus: response.headers.get("Cache-Status") ?? "",
      protocol: timing.nextHopProtocol,
      openedConnection: timing.connectEnd > timing.connectStart,
      lateMs: Math.abs(timing.startTime - begun - startMs),
      waitMs: timing.responseEnd - timing.startTime,
    },
  };
}

async function load() {
  /** @type {Planned[]} */
  const schedule = await (await fetch("/schedule")).json();
  await fetch("/ready", { method: "POST" });
  const begun = performance.now();
  // The fragment is not sent. It tells the timings of two requests for one object apart.
  const downloads = schedule.map(({ url, startMs }, index) => download(`${url}#${index}`, begun + startMs));
  // No body is checked until all have come, so the checks add to no wait.
  const results = await Promise.allSettled(downloads);
  return schedule.map((planned, index) => judge(planned, results[index], begun));
}

load().then(
  (outcomes) => fetch("/finished", { method: "POST", body: JSON.stringify(outcomes) }),
  (error) => fetch("/crashed", { method: "POST", body: String(error) }),
);
