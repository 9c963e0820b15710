// Requests to the command that serves this page.

const LOST =
  "The viewer's server does not answer. If the command or its SSH tunnel has stopped, " +
  "start it again.";

export class Refusal extends Error {
  /** @param {string} message @param {number} status 0 if there was no answer */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** Whether a request failed for a passing reason, which needs no message of its own.
 * @param {unknown} error */
export function isPassing(error) {
  return !(error instanceof Refusal) || [0, 409, 503].includes(error.status);
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @param {string} path @param {RequestInit} [options] */
export async function request(path, options) {
  let response;
  try {
    response = await fetch(path, options);
  } catch {
    throw new Refusal(LOST, 0);
  }
  if (!response.ok) throw new Refusal(await response.text(), response.status);
  return response;
}

/** @param {string} path */
export async function get(path) {
  return (await request(path)).json();
}

/** @param {string} path @param {unknown} value */
export async function put(path, value) {
  const headers = { "Content-Type": "application/json" };
  return (await request(path, { method: "PUT", headers, body: JSON.stringify(value) })).json();
}

/**
 * A function that sends only the newest of the values that it is given while it is busy.
 * @template T
 * @param {(value: T) => Promise<void>} send
 * @returns {(value: T) => Promise<void>} whose promise ends when nothing is left to send
 */
export function newestOnly(send) {
  /** @type {T[]} */
  let waiting = [];
  /** @type {Promise<void> | null} */
  let busy = null;
  const drain = async () => {
    try {
      while (waiting.length) await send(waiting.splice(0)[0]);
    } finally {
      busy = null;
    }
  };
  return (value) => {
    waiting = [value];
    busy ??= drain();
    return busy;
  };
}
