// Which part of the image a pane shows. Its points are device pixels from the pane's centre.

import { clamp } from "./dom.js";

const MOST_SCALE = 64;
const MARGIN = 0.98;
/** For each EXIF orientation, the matrix that turns stored pixels upright. */
const TURNS = [
  [1, 0, 0, 1],
  [-1, 0, 0, 1],
  [-1, 0, 0, -1],
  [1, 0, 0, -1],
  [0, 1, 1, 0],
  [0, 1, -1, 0],
  [0, -1, -1, 0],
  [0, -1, 1, 0],
];

export class Camera {
  image = { width: 1, height: 1, orientation: 1 };
  pane = { width: 1, height: 1 };
  centre = { x: 0, y: 0 };
  scale = 1;
  isFitted = true;

  get turn() {
    return new DOMMatrix([...(TURNS[this.image.orientation - 1] ?? TURNS[0]), 0, 0]);
  }

  get fittingScale() {
    const size = this.turn.transformPoint({ x: this.image.width, y: this.image.height });
    const { width, height } = this.pane;
    const scale = MARGIN * Math.min(width / Math.abs(size.x), height / Math.abs(size.y));
    return Math.min(scale, MOST_SCALE);
  }

  /** The part of the image that is in the pane. @returns {Box} */
  get visible() {
    const { width, height } = this.pane;
    const [x, y] = [width / 2, height / 2];
    return this.boxBetween(this.toImage({ x: -x, y: -y }), this.toImage({ x, y }));
  }

  fit() {
    this.centre = { x: this.image.width / 2, y: this.image.height / 2 };
    this.scale = this.fittingScale;
    this.isFitted = true;
  }

  /** Change the scale, and keep a point of the pane where it is.
   * @param {number} scale @param {Point} [at] */
  zoom(scale, at = { x: 0, y: 0 }) {
    const held = this.toImage(at);
    this.scale = clamp(scale, Math.min(this.fittingScale / 2, 1), MOST_SCALE);
    const now = this.toImage(at);
    this.#move(held.x - now.x, held.y - now.y);
  }

  /** Move the picture. @param {Point} by */
  pan(by) {
    const to = this.toImage(by);
    this.#move(this.centre.x - to.x, this.centre.y - to.y);
  }

  /** @param {Point} point */
  toImage(point) {
    const { x, y } = this.turn.inverse().transformPoint(point);
    return { x: this.centre.x + x / this.scale, y: this.centre.y + y / this.scale };
  }

  /** The pixels that two points of the image span. @type {(a: Point, b: Point) => Box} */
  boxBetween(a, b) {
    const { width, height } = this.image;
    return [
      clamp(Math.floor(Math.min(a.y, b.y)), 0, height),
      clamp(Math.floor(Math.min(a.x, b.x)), 0, width),
      clamp(Math.ceil(Math.max(a.y, b.y)), 0, height),
      clamp(Math.ceil(Math.max(a.x, b.x)), 0, width),
    ];
  }

  /** Set a context up for `rectangle`. @param {CanvasRenderingContext2D} context */
  aim(context) {
    const { a, b, c, d } = this.turn;
    context.transform(
      a,
      b,
      c,
      d,
      Math.round(this.pane.width / 2),
      Math.round(this.pane.height / 2),
    );
  }

  /** Where a box is drawn. Edges are whole pixels, so that tiles meet with no seam.
   * @param {Box} box @returns {[number, number, number, number]} x, y, width and height */
  rectangle(box) {
    const [top, left, bottom, right] = box.map((edge, n) =>
      Math.round((edge - (n % 2 ? this.centre.x : this.centre.y)) * this.scale),
    );
    return [left, top, right - left, bottom - top];
  }

  /** @param {number} x @param {number} y */
  #move(x, y) {
    this.centre = {
      x: clamp(this.centre.x + x, 0, this.image.width),
      y: clamp(this.centre.y + y, 0, this.image.height),
    };
    this.isFitted = false;
  }
}
