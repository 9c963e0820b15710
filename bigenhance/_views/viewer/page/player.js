// Plays the current shot in a loop, reduced, once its frames have been fetched.

import { byId, pause, say } from "./dom.js";
import { isPassing, messageOf, request } from "./server.js";

const MOST_FRAMES = 500;
const FETCHES = 2;
const AHEAD = 4; // frames that are decoded before they are due

export class Player {
  /** @type {Map<string, Blob>} */
  #frames = new Map();
  #source = "";
  /** @type {Status | null} */
  #status = null;
  /** @type {AbortController | null} */
  #playing = null;
  #frame = 0;
  /** @type {string | null} */
  error = null;
  /** @type {[string, number] | null} */
  progress = null;

  /** @param {import("./stage.js").Stage} stage @param {(place: Place) => void} go */
  constructor(stage, go) {
    this.stage = stage;
    this.go = go;
    this.slider = byId("frame", HTMLInputElement);
    this.slider.oninput = () => this.#goTo(this.slider.valueAsNumber);
    byId("play").onclick = () => this.toggle();
  }

  get isPlaying() {
    return this.#playing !== null;
  }

  /** @param {Status} status */
  follow(status) {
    const [old, reel] = [this.#status, status.image?.reel];
    this.#status = status;
    byId("transport").hidden = !reel;
    if (status.version !== old?.version) {
      this.error = null;
      this.#frame = status.place[1];
      if (this.#playing) this.#start();
    }
    if (!reel || this.#playing) return;
    this.slider.max = `${reel.frames - 1}`;
    if (!this.slider.matches(":active")) this.slider.valueAsNumber = this.#frame;
    say("frame-number", `Frame ${reel.number}`);
  }

  toggle() {
    if (this.#playing) this.#goTo(this.#frame);
    else if (this.#status?.image?.reel) this.#start();
  }

  /** @param {number} by */
  step(by) {
    const frame = this.#frame + by;
    if (frame >= 0 && frame < (this.#status?.image?.reel?.frames ?? 0)) this.#goTo(frame);
  }

  /** @param {number} frame */
  #goTo(frame) {
    this.#stop();
    this.#frame = frame;
    if (this.#status) this.go([this.#status.place[0], frame]);
  }

  #stop() {
    this.#playing?.abort();
    this.#playing = this.stage.moving = this.progress = null;
    say("play", "Play");
    this.stage.redraw();
  }

  async #start() {
    this.#stop();
    this.#playing = new AbortController();
    const { signal } = this.#playing;
    say("play", "Stop");
    try {
      while (!(this.#status?.exactPixels || this.#status?.error || signal.aborted)) await pause(50);
      const [status, reel] = [this.#status, this.#status?.image?.reel];
      if (signal.aborted) return;
      if (!(status && reel?.shot) || status.error) return this.#stop();
      const frames = framesAround(this.#frame, reel.shot);
      await this.#load(status, frames, signal);
      await this.#loop(frames, reel, status.place[1], signal);
    } catch (error) {
      if (signal.aborted) return;
      this.error = isPassing(error) ? null : messageOf(error);
      this.#stop();
    }
  }

  /** @param {Status} status @param {number[]} frames @param {AbortSignal} signal */
  async #load(status, frames, signal) {
    const source = `${status.settings} ${status.place[0]} ${frames[0]}`;
    if (source !== this.#source) this.#frames.clear();
    this.#source = source;
    const paths = frames.flatMap((frame) => [`before/${frame}`, `after/${frame}`]);
    const waiting = paths.filter((path) => !this.#frames.has(path));
    const fetchSome = async () => {
      for (let path = waiting.shift(); path; path = waiting.shift()) {
        const response = await request(`frames/${path}?version=${status.version}`, { signal });
        this.#frames.set(path, await response.blob());
        this.progress = ["Loading the shot", 1 - waiting.length / paths.length];
        this.stage.drawn();
      }
    };
    await Promise.all(Array.from({ length: FETCHES }, fetchSome));
    this.progress = null;
  }

  /** Every frame is shown, late if need be: one that is dropped would look like flicker.
   * @param {number[]} frames @param {Reel} reel @param {number} paused the frame of `reel.number`
   * @param {AbortSignal} signal */
  async #loop(frames, reel, paused, signal) {
    let next = frames.indexOf(this.#frame);
    const decodeNext = () => this.#decoded(frames[next++ % frames.length]);
    const coming = Array.from({ length: AHEAD }, decodeNext);
    const period = 1000 / reel.rate;
    for (let due = performance.now(); !signal.aborted; due += period) {
      coming.push(decodeNext());
      const { frame, pictures } = await coming.splice(0, 1)[0];
      due = Math.max(due, performance.now() - period);
      while ((await new Promise(requestAnimationFrame)) < due - period / 4 && !signal.aborted);
      if (signal.aborted) return;
      for (const shown of Object.values(this.stage.moving ?? {})) shown.close();
      this.stage.moving = pictures;
      this.stage.draw();
      this.slider.valueAsNumber = this.#frame = frame;
      say("frame-number", `Frame ${reel.number + frame - paused}`);
    }
  }

  /** @param {number} frame */
  async #decoded(frame) {
    /** @type {Partial<Record<Side, ImageBitmap>>} */
    const pictures = {};
    for (const side of /** @type {Side[]} */ (["before", "after"])) {
      const blob = this.#frames.get(`${side}/${frame}`);
      if (blob) pictures[side] = await createImageBitmap(blob);
    }
    return { frame, pictures };
  }
}

/** A shot's frames, or of a long one the stretch that holds a frame.
 * @param {number} frame @param {[number, number]} shot */
function framesAround(frame, [first, last]) {
  const start = frame - ((frame - first) % MOST_FRAMES);
  return Array.from({ length: Math.min(last + 1 - start, MOST_FRAMES) }, (_, n) => start + n);
}
