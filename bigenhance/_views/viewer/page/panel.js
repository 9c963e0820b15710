// The panel of settings: the region, the steps in order, and which frames a change is for.

import { byId, make, refill, same, say } from "./dom.js";
import { row } from "./fields.js";
import { get, messageOf } from "./server.js";
import { editShot, leaveShot, shotOf, tidyShots } from "./shots.js";

export class Panel {
  /** @type {Status | null} */
  #status = null;
  #isForShot = false;
  #opened = new Set();
  #timer = 0;
  #isTyping = false;

  /**
   * @param {Opening} opening
   * @param {import("./editor.js").Editor} editor
   * @param {import("./pointer.js").Pointer} pointer
   */
  constructor(opening, editor, pointer) {
    this.kinds = new Map(opening.steps.map((kind) => [kind.name, kind]));
    this.inputKeys = opening.input;
    this.editor = editor;
    this.pointer = pointer;
    pointer.regionDragged = (region) =>
      editor.edit(({ input }) => Object.assign(input, { region }));
    for (const kind of ["input", "change", "focusout"]) {
      byId("panel").addEventListener(kind, ({ target }) => {
        this.#isTyping =
          kind === "input" && target instanceof HTMLInputElement && target.type === "text";
      });
    }
  }

  get #reel() {
    return this.#status?.image?.reel ?? null;
  }

  /** The reel, if changes are for its current shot alone. */
  get #trimmed() {
    return this.#isForShot ? this.#reel : null;
  }

  /** @param {Status} status */
  follow(status) {
    const shown = () => [this.#reel?.shotNumbers, this.#reel?.shot];
    const [old, isFirst] = [shown(), this.#status === null];
    // Until a change is solved as far as the cuts, the shot is taken to be what it was.
    if (isFirst || status.image?.reel?.shot !== null) this.#status = status;
    if (isFirst || !same(old, shown())) this.redraw();
  }

  /** Turn to the current shot's grade, and add that step if there is none. */
  trim() {
    this.#isForShot = true;
    this.editor.edit((draft) => {
      const grade = draft.steps.find((step) => step.name === "grade");
      if (grade) grade.on = true;
      else draft.steps.push({ name: "grade", keys: {}, on: true, origin: null });
    });
    this.draw();
    const index = this.editor.draft.steps.findIndex((step) => step.name === "grade");
    document.getElementById(`step-${index}`)?.scrollIntoView();
    document.getElementById(`step-${index}-lights-slider`)?.focus();
  }

  /** Draw once any click, drag, typing or move of the focus is over: drawing replaces elements. */
  redraw(delay = 0) {
    clearTimeout(this.#timer);
    const isInUse = () => this.#isTyping || byId("panel").matches(":active");
    this.#timer = setTimeout(() => (isInUse() ? this.redraw(50) : this.draw()), delay);
  }

  draw() {
    clearTimeout(this.#timer);
    this.#isTyping = false;
    const [{ draft }, reel] = [this.editor, this.#reel];
    const sections = reel?.shot ? [this.#scope(reel)] : [];
    if (!this.#trimmed) sections.push(this.#input());
    if (!(this.#trimmed && shotOf(draft, this.#trimmed)?.steps)) {
      sections.push(...draft.steps.map((step, index) => this.#step(step, index)));
    }
    refill(byId("panel"), this.#trimmed ? sections : [...sections, this.#adder()]);
  }

  /** @param {Reel} reel */
  #scope(reel) {
    const own = shotOf(this.editor.draft, reel);
    const [first, last] = own?.frames ?? reel.shotNumbers;
    const buttons = ["Whole reel", `This shot, ${first}–${last}`].map((textContent, n) =>
      make("button", {
        id: `scope-${n}`,
        textContent,
        ariaPressed: `${this.#isForShot === Boolean(n)}`,
        onclick: () => {
          this.#isForShot = Boolean(n);
          this.draw();
        },
      }),
    );
    const section = make(
      "section",
      { id: "scope" },
      make("div", { className: "group" }, ...buttons),
    );
    if (!this.#isForShot) {
      if (own) section.append(note("This shot has settings of its own."));
    } else if (own?.steps?.length) {
      section.append(note("This shot has steps of its own, which only the file can change."));
    } else {
      const box = make("input", { id: "leave", type: "checkbox", checked: Boolean(own?.steps) });
      box.onchange = () => this.editor.edit((draft) => leaveShot(draft, reel, box.checked));
      section.append(make("label", {}, box, "Leave it as it is"));
    }
    return section;
  }

  #input() {
    const rows = this.inputKeys.map((control) => {
      const [{ key }, { input }] = [control, this.editor.draft];
      /** @type {(value: unknown) => void} */
      const set = (value) => this.editor.edit((draft) => write(draft.input, control, value));
      const pick = async () => {
        const box = await this.pointer.pick("Drag over the picture, inside any border.", false);
        if (box) set(box);
      };
      const value = input[key] ?? control.default;
      const given = { value, isWritten: key in input, set, pick, files: this.editor.file.files };
      return row(control, { id: `input-${key}`, name: `input.${key}`, ...given });
    });
    return make("section", {}, rows[0], this.#more("input", "More about the input", rows.slice(1)));
  }

  /** @param {Step} step @param {number} index */
  #step(step, index) {
    const [id, kind] = [`step-${index}`, this.kinds.get(step.name)];
    const section = make("section", { id, className: step.on ? "" : "off", ariaLabel: step.name });
    section.append(this.#heading(step, index));
    if (!(step.on && kind)) return section;
    // A shot's keys are merged with the reel's, so pooling cannot differ between them.
    const keys = kind.keys.filter(({ key }) => !(this.#trimmed && key === "scope"));
    const isUsual = (/** @type {Control} */ { key, shared }) =>
      !shared || key === "strength" || key in step.keys;
    const [usual, rare] = [true, false].map((wanted) =>
      keys.filter((own) => isUsual(own) === wanted).map((own) => this.#key(own, step, index)),
    );
    section.append(note(kind.summary), ...usual, this.#more(id, "More", rare));
    return section;
  }

  /** @param {Step} step @param {number} index */
  #heading({ name, on }, index) {
    if (this.#trimmed) return make("div", { className: "heading" }, make("h2", {}, name));
    const [{ editor }, id] = [this, `step-${index}`];
    const box = make("input", { id: `${id}-on`, type: "checkbox", checked: on });
    box.onchange = () =>
      editor.edit((draft) => {
        draft.steps[index].on = box.checked;
      });
    /** @type {(word: string, sign: string, act: () => void) => HTMLButtonElement} */
    const button = (word, textContent, onclick) => {
      const labels = { title: word, ariaLabel: `${word}: ${name}`, textContent };
      return make("button", { id: `${id}-${textContent}`, className: "plain", onclick, ...labels });
    };
    /** @type {(word: string, sign: string, to: number) => HTMLButtonElement} */
    const mover = (word, sign, to) => {
      const made = button(word, sign, () => {
        editor.edit(({ steps }) => steps.splice(to, 0, ...steps.splice(index, 1)));
        this.draw();
        const moved = byId(`step-${to}-${sign}`, HTMLButtonElement);
        (moved.disabled ? byId(`step-${to}-on`) : moved).focus();
      });
      made.disabled = to < 0 || to >= editor.draft.steps.length;
      return made;
    };
    const remove = button("Remove", "✕", () => {
      editor.edit((draft) => {
        draft.steps.splice(index, 1);
        tidyShots(draft);
      });
      byId("added").focus();
    });
    const title = make("h2", {}, make("label", {}, box, name));
    const movers = [mover("Move up", "↑", index - 1), mover("Move down", "↓", index + 1)];
    return make("div", { className: "heading" }, title, ...movers, remove);
  }

  /** @param {Control} control @param {Step} step @param {number} index */
  #key(control, step, index) {
    const [{ editor }, { key }, reel] = [this, control, this.#trimmed];
    const ofReel = key in step.keys ? step.keys[key] : control.default;
    const keys = reel ? (shotOf(editor.draft, reel)?.set?.[step.name] ?? {}) : step.keys;
    /** @type {(value: unknown, slider?: string) => void} */
    const set = (value, slider) =>
      editor.edit((draft) => {
        const inherited = { ...control, default: ofReel };
        if (reel) editShot(draft, reel, step.name, (own) => write(own, inherited, value));
        else write(draft.steps[index].keys, control, value);
      }, slider);
    return row(control, {
      id: `step-${index}-${key}`,
      name: `${step.name}.${key}`,
      value: key in keys ? keys[key] : ofReel,
      isWritten: key in keys,
      set,
      pick: () => this.#pickPatch(control, index, set),
      files: editor.file.files,
    });
  }

  /** In one image a patch is a place. Among many it is a colour, since things move.
   * @param {Control} control @param {number} index @param {(value: unknown) => void} set */
  async #pickPatch(control, index, set) {
    const hint = `Click or drag on ${control.key}. ${control.help.split(/[:.]/)[0]}.`;
    const box = await this.pointer.pick(hint, true);
    const [{ input, steps }, status] = [this.editor.draft, this.#status];
    if (!(box && status)) return;
    if (!status.strip && (input.outside === "enhance" || !input.region)) return set(box);
    const [top, left, bottom, right] = box;
    const before = steps.slice(0, index).filter((step) => step.on).length;
    try {
      set(await get(`colour/${before}/${left},${top},${right - left},${bottom - top}`));
    } catch (error) {
      say("refusal", messageOf(error));
    }
  }

  /** @param {string} id @param {string} title @param {HTMLElement[]} rows */
  #more(id, title, rows) {
    const summary = make("summary", { id: `${id}-more` }, title);
    const made = make("details", { open: this.#opened.has(id), hidden: !rows.length });
    made.append(summary, ...rows);
    made.ontoggle = () => (made.open ? this.#opened.add(id) : this.#opened.delete(id));
    return made;
  }

  #adder() {
    const { files } = this.editor.file;
    const options = [...this.kinds.values()].map(({ name, summary, needs }) =>
      make("option", {
        value: name,
        textContent: needs.length ? `${name} (needs ${needs.join(", ")})` : name,
        title: summary,
        disabled: needs.includes("file") && !files.length,
      }),
    );
    const menu = make("select", { id: "added", ariaLabel: "The step to add" }, ...options);
    menu.value = "grade";
    const add = () => {
      const name = menu.value;
      const keys = this.kinds.get(name)?.needs.map((key) => [key, askFor(name, key, files)]) ?? [];
      const step = { name, keys: Object.fromEntries(keys), on: true, origin: null };
      this.editor.edit((draft) => draft.steps.push(step));
      this.draw();
      byId(`step-${this.editor.draft.steps.length - 1}-on`).focus();
      byId("added").scrollIntoView({ block: "nearest" });
    };
    const button = make("button", { id: "add", textContent: "Add step", onclick: add });
    return make("section", {}, make("div", { className: "field" }, menu, button));
  }
}

/** @param {string} text */
function note(text) {
  return make("p", { className: "summary" }, text.replaceAll("`", ""));
}

/** Only what differs from the default is written. @param {Keys} keys @param {Control} control
 * @param {unknown} value */
function write(keys, control, value) {
  if (value === undefined || same(value, control.default)) delete keys[control.key];
  else keys[control.key] = value;
}

/** The value of a key that has no default. @param {string} step @param {string} key
 * @param {string[]} files */
function askFor(step, key, files) {
  const text = prompt(`${step} needs a value for ${key}`, key === "file" ? files[0] : "") ?? "";
  return text.trim() && Number.isFinite(Number(text)) ? Number(text) : text;
}
