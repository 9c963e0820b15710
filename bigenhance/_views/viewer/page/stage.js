// Draws the picture: before and after, under a curtain, side by side, or one alone.

import { Camera } from "./camera.js";
import { byId, contextOf, say } from "./dom.js";
import { drawScopes, markClipping } from "./scopes.js";
import { Tiles } from "./tiles.js";

/** @typedef {"curtain" | "pair" | "after"} Mode */

/** @type {Mode[]} */
export const MODES = ["curtain", "pair", "after"];
const SCOPES_EVERY = 250; // milliseconds

export class Stage {
  canvas = byId("picture", HTMLCanvasElement);
  curtain = byId("curtain", HTMLInputElement);
  camera = new Camera();
  tiles = {
    before: new Tiles("before", () => this.redraw()),
    after: new Tiles("after", () => this.redraw()),
  };
  /** @type {Mode} */
  mode = "curtain";
  showsBefore = false;
  marksClipping = false;
  /** @type {Box | null} A box that is being dragged, which is drawn in the region's place. */
  dragged = null;
  /** @type {Point | null} Where a key would pick. */
  sight = null;
  /** @type {Partial<Record<Side, ImageBitmap>> | null} While a shot plays, its frame. */
  moving = null;
  /** @type {Picture | null} */
  image = null;
  #isDrawing = false;
  #scopesTimer = 0;
  /** All that the canvas was last drawn from. */
  #look = "";

  /** @param {() => void} drawn */
  constructor(drawn) {
    this.drawn = drawn;
    this.curtain.addEventListener("input", () => this.redraw());
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
  }

  /** The sides that are on show. @returns {Side[]} */
  get sides() {
    if (this.showsBefore) return ["before"];
    return this.mode === "after" ? ["after"] : ["before", "after"];
  }

  /** The region, if it is not the whole image. */
  get region() {
    const { image } = this;
    return image?.region && `${image.region}` !== `0,0,${image.height},${image.width}`
      ? image.region
      : null;
  }

  /** @param {Status} status */
  follow(status) {
    const [old, image] = [this.camera.image, status.image];
    if (image) {
      this.camera.isFitted ||= image.width !== old.width || image.height !== old.height;
      this.camera.image = image;
    }
    this.image = image;
    this.tiles.before.follow(status);
    this.tiles.after.follow(status);
    this.redraw();
  }

  /** A pointer's place in its pane. @param {MouseEvent} event */
  pointOf(event) {
    const { left, top } = this.canvas.getBoundingClientRect();
    const { width, height } = this.camera.pane;
    const x = (event.clientX - left) * devicePixelRatio;
    const shift = this.mode === "pair" && x >= width ? width : 0;
    const y = (event.clientY - top) * devicePixelRatio;
    return { x: x - shift - Math.round(width / 2), y: y - Math.round(height / 2) };
  }

  redraw() {
    if (this.#isDrawing) return;
    this.#isDrawing = true;
    requestAnimationFrame(() => {
      this.#isDrawing = false;
      this.draw();
    });
  }

  draw() {
    this.#resize();
    const tiles = Object.values(this.tiles);
    for (const own of tiles) own.want(this.moving ? null : this.camera);
    const { camera, mode, showsBefore, marksClipping, dragged, sight, region } = this;
    const marks = [mode, showsBefore, marksClipping, dragged, sight, region, this.curtain.value];
    const look = JSON.stringify([camera, marks, tiles.map((own) => own.revision)]);
    if (this.moving || look !== this.#look) this.#compose();
    this.#look = this.moving ? "" : look;
    this.#label();
    this.#scopesTimer ||= setTimeout(() => this.#drawScopes(), SCOPES_EVERY);
    this.drawn();
  }

  #resize() {
    const { canvas, camera } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((length) =>
      Math.max(Math.round(length * devicePixelRatio), 2),
    );
    camera.pane = { width: this.mode === "pair" ? width >> 1 : width, height };
    if (canvas.width !== width || canvas.height !== height)
      Object.assign(canvas, { width, height });
    if (camera.isFitted) camera.fit();
  }

  /** @param {CanvasRenderingContext2D} context that the camera has aimed @param {Side} side */
  #paint(context, side) {
    const [{ camera }, frame] = [this, this.moving?.[side]];
    const { height, width } = camera.image;
    if (frame) context.drawImage(frame, ...camera.rectangle([0, 0, height, width]));
    else this.tiles[side].draw(context, camera);
  }

  /** Draw on a pane that starts at `left`, but only between two columns of the canvas.
   * @param {number} left @param {number} start @param {number} stop
   * @param {(context: CanvasRenderingContext2D) => void} draw */
  #within(left, start, stop, draw) {
    const context = contextOf(this.canvas);
    context.save();
    context.beginPath();
    context.rect(start, 0, stop - start, this.canvas.height);
    context.clip();
    context.translate(left, 0);
    this.camera.aim(context);
    draw(context);
    context.restore();
  }

  #compose() {
    const [context, { sides }] = [contextOf(this.canvas), this];
    const { width, height } = this.camera.pane;
    const isPair = this.mode === "pair";
    const line = isPair ? width : Math.round((width * this.curtain.valueAsNumber) / 100);
    const [first, last, left] = [sides[0], sides[sides.length - 1], isPair ? width : 0];
    context.reset();
    this.#within(0, 0, line, (own) => this.#paint(own, first));
    this.#within(left, line, left + width, (own) => this.#paint(own, last));
    if (this.marksClipping) markClipping(context);
    context.fillStyle = "#999";
    if (sides.length > 1) context.fillRect(line, 0, devicePixelRatio, height);
    for (const start of new Set([0, left])) {
      this.#within(start, start, start + width, (own) => this.#drawGuides(own));
    }
  }

  /** @param {CanvasRenderingContext2D} context */
  #drawGuides(context) {
    const { camera, sight } = this;
    const box = this.dragged ?? this.region;
    const guides = new Path2D();
    if (box) guides.rect(...camera.rectangle(box));
    if (sight) {
      const [x, y] = camera.rectangle([sight.y, sight.x, sight.y, sight.x]);
      guides.addPath(new Path2D(`M${x - 12},${y} h24 M${x},${y - 12} v24`));
    }
    context.lineWidth = devicePixelRatio;
    context.strokeStyle = "#000";
    context.stroke(guides);
    context.setLineDash([5, 5]);
    context.strokeStyle = "#fff";
    context.stroke(guides);
  }

  #label() {
    const { sides, camera } = this;
    const percent = 100 * camera.scale;
    say("left-label", sides.includes("before") ? "Before" : null);
    say("right-label", sides.includes("after") ? "After" : null);
    say("zoom", `${percent < 10 ? percent.toPrecision(2) : percent.toFixed()}%`);
    this.curtain.hidden = this.mode !== "curtain";
    for (const mode of MODES) byId(`${mode}-mode`).ariaPressed = `${mode === this.mode}`;
    byId("clipping").ariaPressed = `${this.marksClipping}`;
  }

  /** They measure the part of the region that is in view. */
  #drawScopes() {
    this.#scopesTimer = 0;
    if (!this.moving && this.tiles.after.state === "waiting") return; // the last tile draws again
    const { camera, region } = this;
    const inside = (/** @type {number} */ edge, /** @type {number} */ n) =>
      (n < 2 ? Math.max : Math.min)(edge, region?.[n] ?? edge);
    const box = /** @type {Box} */ (camera.visible.map(inside));
    drawScopes((context) => {
      if (box[0] >= box[2] || box[1] >= box[3]) return;
      const [x, y, width, height] = camera.rectangle(box);
      const half = context.canvas.width / 2;
      context.setTransform(new DOMMatrix().translate(half, half).multiply(camera.turn));
      context.scale((2 * half) / width, (2 * half) / height);
      context.translate(-x - width / 2, -y - height / 2);
      this.#paint(context, this.showsBefore ? "before" : "after");
    });
  }
}
