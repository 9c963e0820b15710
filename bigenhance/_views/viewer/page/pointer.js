// What the pointer and the arrow keys do on the picture: pan, zoom, read values, and pick.

import { clamp, say } from "./dom.js";
import { get, newestOnly } from "./server.js";

const NEAR = 6; // CSS pixels: within this a press is on the curtain, or a drag is a click
const PATCH = 4; // CSS pixels on each side of a click
const PAN = 60; // CSS pixels for an arrow key
/** @type {Record<string, number[]>} */
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

/** @typedef {{ takesClick: boolean, done: (box: Box | null) => void, corner?: Point }} Picking */

export class Pointer {
  /** @type {Picking | null} */
  #picking = null;
  /** @type {((event: PointerEvent) => void) | null} */
  #drag = null;
  /** @type {Point | null} */
  #read = null;
  /** @type {((region: Box) => void) | null} If set, the region's edges can be dragged. */
  regionDragged = null;

  /** @param {import("./stage.js").Stage} stage */
  constructor(stage) {
    this.stage = stage;
    this.camera = stage.camera;
    const { canvas } = stage;
    canvas.addEventListener("pointerdown", (event) => this.#press(event));
    canvas.addEventListener("pointermove", (event) => this.#move(event));
    canvas.addEventListener("pointerup", (event) => this.#release(event));
    canvas.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    canvas.addEventListener("keydown", (event) => this.#key(event));
    canvas.addEventListener("dblclick", (event) => {
      if (this.camera.isFitted) this.camera.zoom(1, stage.pointOf(event));
      else this.camera.fit();
      stage.redraw();
    });
  }

  /** Let the user drag a box or, if it `takesClick`, click on a small one.
   * @param {string} hint @param {boolean} takesClick @returns {Promise<Box | null>} */
  pick(hint, takesClick) {
    this.stopPicking();
    const opener = document.activeElement;
    const keys = takesClick ? "Enter takes the centre" : "Enter sets a corner at the centre";
    say("hint", `${hint} ${keys}; Esc gives up.`);
    this.stage.canvas.classList.add("picking");
    this.stage.canvas.focus();
    return new Promise((resolve) => {
      const done = (/** @type {Box | null} */ box) => {
        if (opener instanceof HTMLElement) opener.focus();
        resolve(box);
      };
      this.#picking = { takesClick, done };
    });
  }

  /** @param {Box | null} [box] */
  stopPicking(box = null) {
    this.#picking?.done(box && box[0] < box[2] && box[1] < box[3] ? box : null);
    this.#picking = this.stage.dragged = this.stage.sight = null;
    this.stage.canvas.classList.remove("picking");
    say("hint", null);
    this.stage.redraw();
  }

  /** Show the stored values at a point of the image: by default, the last one. */
  readValues(point = this.#read) {
    this.#read = point;
    if (point) this.#showValues(point);
  }

  #showValues = newestOnly(async (/** @type {Point} */ point) => {
    const [x, y] = [Math.floor(point.x), Math.floor(point.y)];
    const { width, height } = this.camera.image;
    const isInside = x >= 0 && y >= 0 && x < width && y < height && !this.stage.moving;
    const found = isInside && (await get(`samples/${x},${y},1,1`).catch(() => null));
    const values = found && `before ${listed(found.before)}    after ${listed(found.after)}`;
    say("samples", found ? `row ${y}, column ${x}    ${values}` : "");
  });

  /** @param {PointerEvent} event */
  #press(event) {
    if (event.button !== 0) return;
    const { stage, camera } = this;
    stage.canvas.setPointerCapture(event.pointerId);
    let last = event;
    const [{ region }, edge] = [stage, this.#edgeAt(event)];
    if (this.#picking) {
      const corner = camera.toImage(stage.pointOf(event));
      this.#drag = (now) => {
        const isFar = Math.hypot(now.x - event.x, now.y - event.y) > NEAR;
        stage.dragged = isFar
          ? camera.boxBetween(corner, camera.toImage(stage.pointOf(now)))
          : null;
      };
    } else if (this.#isOnCurtain(event)) {
      this.#drag = (now) => {
        stage.curtain.valueAsNumber = clamp((100 * now.offsetX) / stage.canvas.clientWidth, 0, 100);
      };
    } else if (region && edge !== null) {
      this.#drag = (now) => {
        const [edges, to] = [[...region], camera.toImage(stage.pointOf(now))];
        edges[edge] = Math.round(edge % 2 ? to.x : to.y);
        stage.dragged = camera.boxBetween(
          { x: edges[1], y: edges[0] },
          { x: edges[3], y: edges[2] },
        );
      };
    } else {
      this.#drag = (now) => {
        camera.pan({
          x: (now.x - last.x) * devicePixelRatio,
          y: (now.y - last.y) * devicePixelRatio,
        });
        last = now;
      };
    }
  }

  /** @param {PointerEvent} event */
  #move(event) {
    if (this.#drag && event.buttons) {
      this.#drag(event);
      this.stage.redraw();
      return;
    }
    const onEdge = this.#edgeAt(event) === null ? "" : "move";
    const cursor = this.#isOnCurtain(event) ? "ew-resize" : onEdge;
    this.stage.canvas.style.cursor = this.#picking ? "" : cursor;
    this.readValues(this.camera.toImage(this.stage.pointOf(event)));
  }

  /** @param {PointerEvent} event */
  #release(event) {
    const wasPressed = this.#drag !== null;
    this.#drag = null;
    const [{ dragged }, picking] = [this.stage, this.#picking];
    if (!wasPressed) return;
    if (dragged && !picking) this.regionDragged?.(dragged);
    if (dragged) this.stopPicking(dragged);
    else if (picking?.takesClick) this.stopPicking(this.#patch(this.stage.pointOf(event)));
  }

  /** @param {WheelEvent} event */
  #wheel(event) {
    event.preventDefault();
    // A pinch on a touchpad arrives as small steps with the control key.
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
    const factor = 2 ** (-clamp(pixels, -300, 300) / 300);
    this.camera.zoom(this.camera.scale * factor, this.stage.pointOf(event));
    this.stage.redraw();
  }

  /** @param {KeyboardEvent} event */
  #key(event) {
    const [{ stage, camera }, picking] = [this, this.#picking];
    if (event.key in ARROWS) {
      const step = (event.shiftKey ? 1 : PAN) * devicePixelRatio;
      const [x, y] = ARROWS[event.key].map((sign) => sign * step);
      camera.pan({ x, y });
      this.readValues(camera.centre);
      if (picking) stage.sight = camera.centre;
      if (picking?.corner) stage.dragged = camera.boxBetween(picking.corner, camera.centre);
    } else if (event.key === "Enter" && picking) {
      if (picking.takesClick) this.stopPicking(this.#patch({ x: 0, y: 0 }));
      else if (picking.corner) this.stopPicking(stage.dragged);
      else picking.corner = camera.centre;
    } else {
      return;
    }
    event.preventDefault();
    stage.redraw();
  }

  /** @param {Point} point of the pane */
  #patch({ x, y }) {
    const [{ camera }, reach] = [this, PATCH * devicePixelRatio];
    const [a, b] = [-reach, reach].map((by) => camera.toImage({ x: x + by, y: y + by }));
    return camera.boxBetween(a, b);
  }

  /** The index of the region's edge that is under the pointer. @param {PointerEvent} event */
  #edgeAt(event) {
    const [{ region }, { camera }] = [this.stage, this];
    if (!(region && this.regionDragged)) return null;
    const { x, y } = camera.toImage(this.stage.pointOf(event));
    const near = (NEAR * devicePixelRatio) / camera.scale;
    const inwards = [y - region[0], x - region[1], region[2] - y, region[3] - x];
    const least = Math.min(...inwards);
    return Math.abs(least) < near ? inwards.indexOf(least) : null;
  }

  /** @param {PointerEvent} event */
  #isOnCurtain(event) {
    const { mode, canvas, curtain } = this.stage;
    const line = (canvas.clientWidth * curtain.valueAsNumber) / 100;
    return mode === "curtain" && Math.abs(event.offsetX - line) < NEAR;
  }
}

/** @param {(number | string)[] | null} values */
function listed(values) {
  const short = (/** @type {number | string} */ value) =>
    typeof value === "number" && !Number.isInteger(value) ? value.toPrecision(4) : value;
  return values ? values.slice(0, 8).map(short).join(" ") : "not solved yet";
}
