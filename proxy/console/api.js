// Calls to the node that served this page, which passes them on to its peers.

/**
 * @typedef {{name: string, up: boolean, objects: number, hops: number, handoffs: number, load: number,
 *   black_hole: boolean, moves: number, carried_bytes: number, rtt_ms: number | null}} Peer
 * @typedef {{name: string, version: string, role: string, drained: boolean, connections: number, flows: number,
 *   load: number, saved_byte_hops: number, moves: number, carried_bytes: number,
 *   origin_requests: number, exit_bytes: number | null, exit_full: boolean,
 *   cache: {objects: number}, peers: Peer[], drops: Record<string, number>,
 *   origins: {url: string, up: boolean}[], requests: Record<string, number>, fetches: Record<string, number>}} Status
 */

/**
 * What one node has answered.
 * @template T
 * @typedef {{node: string, body: T, error?: undefined} | {node: string, body?: undefined, error: string}} Result
 */

/**
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(method, path, body) {
  const headers = { "Offramp-Console": "1", "Content-Type": "application/json" };
  const response = await fetch(path, { method, headers, body: body && JSON.stringify(body) });
  if (response.status === 401) location.reload();
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/**
 * @template T
 * @param {string} node
 * @param {string} method
 * @param {string} route below /api/v1/
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export function ask(node, method, route, body) {
  return call(method, `/api/v1/${route}${route.includes("?") ? "&" : "?"}node=${encodeURIComponent(node)}`, body);
}

/**
 * @template T
 * @param {string} route
 * @returns {Promise<Result<T>[]>}
 */
export async function readAll(route) {
  /** @type {{nodes: Record<string, {status: number, body: T & {error: string}}>}} */
  const { nodes } = await ask("*", "GET", route);
  return Object.entries(nodes).map(([node, { status, body }]) =>
    status === 200 ? { node, body } : { node, error: body.error },
  );
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function message(error) {
  return error instanceof Error ? error.message : String(error);
}
