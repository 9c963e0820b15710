// The pipeline as it is edited: its history, and sending and saving it.

import { same, say } from "./dom.js";
import { messageOf, newestOnly, put } from "./server.js";

const PAUSE = 1500; // milliseconds

export class Editor {
  /** @type {Draft[]} */
  #undone = [];
  /** @type {Draft[]} */
  #earlier = [];
  #gesture = { name: "", time: 0 };
  #accepted;
  /** The number of changes that the server has not answered. */
  pending = 0;

  /**
   * @param {PipelineFile} file
   * @param {(status: Status) => Promise<void>} show ends when the page is ready for another change
   * @param {() => void} changed
   */
  constructor(file, show, changed) {
    this.file = file;
    this.draft = this.#accepted = file.draft;
    this.show = show;
    this.changed = changed;
  }

  get isSaved() {
    return same(this.draft, this.file.saved);
  }

  get canUndo() {
    return this.#earlier.length > 0;
  }

  get canRedo() {
    return this.#undone.length > 0;
  }

  /** Changes by one `slider` with no pause between them are undone together.
   * @param {(draft: Draft) => void} change @param {string} [slider] */
  edit(change, slider = "") {
    const draft = structuredClone(this.draft);
    change(draft);
    if (same(draft, this.draft)) return;
    const { name, time } = this.#gesture;
    const goesOn = slider && slider === name && performance.now() - time < PAUSE;
    if (!goesOn) this.#earlier.push(this.draft);
    this.#undone = [];
    this.#adopt(draft, slider);
  }

  undo() {
    this.#step(this.#earlier, this.#undone);
  }

  redo() {
    this.#step(this.#undone, this.#earlier);
  }

  /** Take a pipeline that another tab has changed. @param {PipelineFile} file */
  replace(file) {
    if (this.pending) return;
    if (!same(file.draft, this.draft)) this.#earlier.push(this.draft);
    this.file = file;
    this.draft = this.#accepted = file.draft;
    this.changed();
  }

  async save() {
    if (this.pending) await this.#send(this.draft);
    this.file = await put("file", this.draft);
    this.changed();
  }

  /** @param {Draft[]} from @param {Draft[]} to */
  #step(from, to) {
    const draft = from.pop();
    if (!draft) return;
    to.push(this.draft);
    this.#adopt(draft, "");
  }

  /** @param {Draft} draft @param {string} slider */
  #adopt(draft, slider) {
    this.draft = draft;
    this.#gesture = { name: slider, time: performance.now() };
    this.pending++;
    say("refusal", null);
    this.changed();
    this.#send(draft);
  }

  #send = newestOnly(async (/** @type {Draft} */ draft) => {
    const answered = this.pending;
    try {
      const status = await put("pipeline", draft);
      this.#accepted = draft;
      this.pending -= answered;
      await this.show(status);
    } catch (error) {
      this.pending = Math.max(this.pending - answered, 0);
      say("refusal", messageOf(error));
      if (draft !== this.draft) return;
      // The changes before this one may never have been sent, so only this one is taken back.
      const before = this.#earlier.includes(this.#accepted) && this.#earlier.pop();
      this.draft = before || this.#accepted;
      this.#gesture.name = "";
      if (this.draft !== this.#accepted) {
        this.pending++;
        this.#send(this.draft);
      }
      this.changed();
    }
  });
}
