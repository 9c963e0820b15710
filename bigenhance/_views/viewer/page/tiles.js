// The IIIF tiles of one side: which are needed, fetching them, and drawing the best at hand.

import { isPassing, messageOf, request } from "./server.js";

const TILE = 512;
const MOST_KEPT = 200;
const MOST_FETCHES = { before: 2, after: 4 }; // a browser makes six at once
const RETRY = 1000; // milliseconds

/**
 * @typedef {{ key: string, factor: number, box: Box }} Spot
 * @typedef {Spot & { bitmap: ImageBitmap, source: string, isExact: boolean }} Tile
 * @typedef {import("./camera.js").Camera} Camera
 */

/** @type {(box: Box) => number} */
const area = ([top, left, bottom, right]) => (bottom - top) * (right - left);

/** @type {(a: Box, b: Box) => boolean} */
const overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];

export class Tiles {
  /** @type {Map<string, Tile>} */
  #kept = new Map();
  /** @type {Map<string, AbortController>} */
  #fetching = new Map();
  /** @type {Spot[]} */
  #needed = [];
  /** @type {Spot[]} */
  #backdrop = [];
  /** @type {Status | null} */
  #status = null;
  #failed = new Set();
  #source = "";
  /** @type {string | null} */
  error = null;
  /** It changes whenever there are other tiles to draw. */
  revision = 0;

  /** @param {Side} side @param {() => void} changed */
  constructor(side, changed) {
    this.side = side;
    this.changed = changed;
  }

  /** Whether the tiles in view are of the newest settings, and are all exact. */
  get state() {
    const tiles = this.#needed.map((spot) => this.#current(spot));
    if (!tiles.length || tiles.includes(undefined)) return "waiting";
    return tiles.every((tile) => tile?.isExact) ? "exact" : "stand-in";
  }

  /** @param {Status} status */
  follow(status) {
    const source = this.side === "before" ? (status.image?.id ?? "") : `${status.version}`;
    const isSameImage = status.image && status.place[0] === this.#status?.place[0];
    if (source !== this.#source) {
      // What is in view stays until it is replaced, so that a change does not flash.
      const shown = new Set(isSameImage ? this.#needed.map((spot) => spot.key) : []);
      for (const key of this.#kept.keys()) if (!shown.has(key)) this.#drop(key);
      for (const fetching of this.#fetching.values()) fetching.abort();
      this.#fetching.clear();
      this.#failed.clear();
      this.#source = source;
      this.error = null;
    }
    this.#status = status;
    if (isSameImage) this.#fetchMore();
  }

  /** Fetch what a camera sees, or nothing. @param {Camera | null} camera */
  want(camera) {
    this.#needed = this.#backdrop = [];
    if (camera && this.#status?.image) {
      const { width, height } = camera.image;
      const top = Math.max(Math.ceil(Math.log2(Math.max(width, height) / TILE)), 0);
      const level = Math.min(Math.max(Math.floor(0.3 - Math.log2(camera.scale)), 0), top);
      this.#needed = spots(camera, 2 ** level);
      this.#backdrop = spots(camera, 2 ** top);
    }
    this.#fetchMore();
  }

  /** @param {CanvasRenderingContext2D} context @param {Camera} camera */
  draw(context, camera) {
    const { visible } = camera;
    const fitting = this.#needed.flatMap((spot) => this.#kept.get(spot.key) ?? []);
    const isCovered = fitting.length === this.#needed.length;
    const others = [...this.#kept.values()].filter((t) => !isCovered && overlap(t.box, visible));
    for (const tile of [...others.sort((a, b) => b.factor - a.factor), ...fitting]) {
      context.imageSmoothingEnabled = tile.factor > 1 || (camera.scale < 3 && camera.scale !== 1);
      context.drawImage(tile.bitmap, ...camera.rectangle(tile.box));
    }
  }

  /** @param {Spot} spot */
  #current(spot) {
    const tile = this.#kept.get(spot.key);
    return tile?.source === this.#source ? tile : undefined;
  }

  #fetchMore() {
    const status = this.#status;
    if (!status) return;
    const canBeExact = (/** @type {Spot} */ spot) => area(spot.box) <= status.exactPixels;
    const lacking = (/** @type {Spot} */ spot) => !this.#current(spot);
    const rough = (/** @type {Spot} */ spot) => !this.#current(spot)?.isExact && canBeExact(spot);
    const queue = [this.#needed, this.#backdrop]
      .flatMap((some) => [...some.filter(lacking), ...some.filter(rough)])
      .filter((spot) => !this.#failed.has(spot.key));
    for (const spot of queue) {
      if (this.#fetching.size >= MOST_FETCHES[this.side]) break;
      if (!this.#fetching.has(spot.key)) this.#fetch(spot, status.version, lacking(spot));
    }
  }

  /** @param {Spot} spot @param {number} version @param {boolean} mayBeRough */
  async #fetch(spot, version, mayBeRough) {
    const [top, left, bottom, right] = spot.box;
    const size = [right - left, bottom - top];
    const shown = size.map((length) => Math.ceil(length / spot.factor));
    const query = `version=${version}${mayBeRough ? "&quick" : ""}`;
    const path = `iiif/${this.side}/${left},${top},${size}/${shown}/0/default.png?${query}`;
    const [source, controller] = [this.#source, new AbortController()];
    this.#fetching.set(spot.key, controller);
    try {
      const response = await request(path, { signal: controller.signal });
      const bitmap = await createImageBitmap(await response.blob());
      const isExact = response.headers.get("Bigenhance-Exact") === "true";
      if (source === this.#source) this.#keep({ ...spot, bitmap, source, isExact });
    } catch (error) {
      if (!controller.signal.aborted) this.#fail(spot, error);
    }
    if (this.#fetching.get(spot.key) === controller) this.#fetching.delete(spot.key);
    this.#fetchMore();
    // A change appears at once when its last tile is here, and not as a patchwork.
    const isAwaited = (/** @type {Spot} */ own) =>
      this.#fetching.has(own.key) && this.#kept.has(own.key);
    if (!this.#needed.some(isAwaited)) this.changed();
  }

  /** @param {Spot} spot @param {unknown} error */
  #fail(spot, error) {
    this.#failed.add(spot.key);
    if (isPassing(error)) setTimeout(() => this.#failed.delete(spot.key) && this.changed(), RETRY);
    else this.error = messageOf(error);
  }

  /** @param {Tile} tile */
  #keep(tile) {
    this.#drop(tile.key);
    this.#kept.set(tile.key, tile);
    const used = new Set([...this.#needed, ...this.#backdrop].map((spot) => spot.key));
    for (const [key, { source }] of this.#kept) {
      const isSpare = this.#kept.size > MOST_KEPT || source !== this.#source;
      if (isSpare && !used.has(key)) this.#drop(key);
    }
  }

  /** @param {string} key */
  #drop(key) {
    this.revision++;
    this.#kept.get(key)?.bitmap.close();
    this.#kept.delete(key);
  }
}

/** The tiles in view at one level, from the centre outwards.
 * @param {Camera} camera @param {number} factor @returns {Spot[]} */
function spots(camera, factor) {
  const [top, left, bottom, right] = camera.visible;
  const { width, height } = camera.image;
  const side = TILE * factor;
  const found = [];
  for (let y = top - (top % side); y < bottom; y += side) {
    for (let x = left - (left % side); x < right; x += side) {
      /** @type {Box} */
      const box = [y, x, Math.min(y + side, height), Math.min(x + side, width)];
      const distance = Math.hypot(x + side / 2 - camera.centre.x, y + side / 2 - camera.centre.y);
      found.push({ key: `${factor} ${box}`, factor, box, distance });
    }
  }
  return found.sort((a, b) => a.distance - b.distance);
}
