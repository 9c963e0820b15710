// Draws the picture: before and after, under a curtain, side by side, or one alone.

import { Camera } from "./camera.js";
import { byId, contextOf, make, say } from "./dom.js";
import { drawScopes, markClipping } from "./scopes.js";
import { Tiles } from "./tiles.js";

/** @typedef {"curtain" | "pair" | "after"} Mode */

/** @type {Mode[]} */
export const MODES = ["curtain", "pair", "after"];
const SCOPES_EVERY = 200; // milliseconds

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
  #panes = { before: contextOf(make("canvas", {})), after: contextOf(make("canvas", {})) };
  #composed = "";
  #isDrawing = false;
  #scopesTimer = 0;
  /** What each pane was last drawn from. */
  #looks = { before: "", after: "" };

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
    for (const side of /** @type {Side[]} */ (["before", "after"])) {
      this.tiles[side].want(this.moving ? null : this.camera);
      if (this.sides.includes(side)) this.#drawPane(side);
    }
    const { mode, showsBefore, marksClipping, dragged, sight, region, curtain } = this;
    const marks = [mode, showsBefore, marksClipping, dragged, sight, region, curtain.value];
    const look = JSON.stringify([this.#looks, marks]);
    if (this.moving || look !== this.#composed) this.#compose();
    this.#composed = look;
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
    setSize(canvas, { width, height });
    if (camera.isFitted) camera.fit();
  }

  /** @param {Side} side */
  #drawPane(side) {
    const [context, { camera }, frame] = [this.#panes[side], this, this.moving?.[side]];
    const { centre, scale, pane, image } = camera;
    const look = JSON.stringify([
      centre,
      scale,
      pane,
      image.orientation,
      this.tiles[side].revision,
    ]);
    if (!frame && look === this.#looks[side]) return;
    this.#looks[side] = frame ? "" : look;
    setSize(context.canvas, pane);
    context.reset();
    camera.aim(context);
    if (frame) {
      context.drawImage(
        frame,
        ...camera.rectangle([0, 0, camera.image.height, camera.image.width]),
      );
    } else {
      this.tiles[side].draw(context, camera);
    }
  }

  #compose() {
    const [context, { sides }] = [contextOf(this.canvas), this];
    const { width, height } = this.camera.pane;
    const [first, last] = [sides[0], sides[sides.length - 1]].map((own) => this.#panes[own].canvas);
    const isPair = this.mode === "pair";
    const line = isPair ? width : Math.round((width * this.curtain.valueAsNumber) / 100);
    const [start, rest] = isPair ? [0, width] : [line, width - line];
    context.reset();
    context.drawImage(first, 0, 0, line, height, 0, 0, line, height);
    context.drawImage(last, start, 0, rest, height, line, 0, rest, height);
    if (this.marksClipping) markClipping(context);
    context.fillStyle = "#999";
    if (sides.length > 1) context.fillRect(line, 0, devicePixelRatio, height);
    for (const left of isPair ? [0, width] : [0]) this.#drawGuides(context, left);
  }

  /** @param {CanvasRenderingContext2D} context @param {number} left */
  #drawGuides(context, left) {
    const { camera, sight } = this;
    const box = this.dragged ?? this.region;
    const guides = new Path2D();
    if (box) guides.rect(...camera.rectangle(box));
    if (sight) {
      const [x, y] = camera.rectangle([sight.y, sight.x, sight.y, sight.x]);
      guides.addPath(new Path2D(`M${x - 12},${y} h24 M${x},${y - 12} v24`));
    }
    context.save();
    context.beginPath();
    context.rect(left, 0, camera.pane.width, camera.pane.height);
    context.clip();
    camera.aim(context, left);
    context.lineWidth = devicePixelRatio;
    context.strokeStyle = "#000";
    context.stroke(guides);
    context.setLineDash([5, 5]);
    context.strokeStyle = "#fff";
    context.stroke(guides);
    context.restore();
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
    const { camera } = this;
    const context = this.#panes[this.showsBefore ? "before" : "after"];
    const [x, y, width, height] = camera.rectangle(this.image?.region ?? camera.visible);
    const [a, b] = [
      { x, y },
      { x: x + width, y: y + height },
    ].map((corner) => context.getTransform().transformPoint(corner));
    const [left, top] = [Math.min(a.x, b.x), Math.min(a.y, b.y)].map((edge) => Math.max(edge, 0));
    const right = Math.min(Math.max(a.x, b.x), camera.pane.width);
    const bottom = Math.min(Math.max(a.y, b.y), camera.pane.height);
    const [across, down] = [right - left, bottom - top].map((length) => Math.max(length, 0));
    drawScopes(context.canvas, new DOMRect(left, top, across, down));
  }
}

/** @param {HTMLCanvasElement} canvas @param {{ width: number, height: number }} size */
function setSize(canvas, size) {
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
}
