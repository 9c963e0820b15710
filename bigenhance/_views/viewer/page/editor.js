// The pipeline as it is edited: its history, and sending and saving it.

import { same, say } from "./dom.js";
import { messageOf, newestOnly, put } from "./server.js";

export class Editor {
  /** @type {Draft[]} */
  #undone = [];
  /** @type {Draft[]} */
  #earlier = [];
  /** @type {object | null} */
  #gesture = null;
  #accepted;
  /** The number of changes that the server has not answered. */
  pending = 0;

  /**
   * @param {PipelineFile} file
   * @param {(status: Status) => Promise<void>} show ends when the page is ready for another change
   * @param {(isGesture: boolean) => void} changed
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

  /** Changes with the same `gesture`, such as one drag of a slider, are undone together.
   * @param {(draft: Draft) => void} change @param {object | null} [gesture] */
  edit(change, gesture = null) {
    const draft = structuredClone(this.draft);
    change(draft);
    if (same(draft, this.draft)) return;
    if (!gesture || gesture !== this.#gesture) this.#earlier.push(this.draft);
    this.#undone = [];
    this.#adopt(draft, gesture);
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
    this.changed(false);
  }

  async save() {
    if (this.pending) await this.#send(this.draft);
    this.file = await put("file", this.draft);
    this.changed(false);
  }

  /** @param {Draft[]} from @param {Draft[]} to */
  #step(from, to) {
    const draft = from.pop();
    if (!draft) return;
    to.push(this.draft);
    this.#adopt(draft, null);
  }

  /** @param {Draft} draft @param {object | null} gesture */
  #adopt(draft, gesture) {
    this.draft = draft;
    this.#gesture = gesture;
    this.pending++;
    say("refusal", null);
    this.changed(gesture !== null);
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
      const at = this.#earlier.indexOf(this.#accepted);
      if (at >= 0) this.#earlier.length = at;
      this.draft = this.#accepted;
      this.#gesture = null;
      this.changed(false);
    }
  });
}
