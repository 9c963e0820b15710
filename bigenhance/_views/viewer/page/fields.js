// The row of the panel for one key, made from what its step declares.

import { make, same } from "./dom.js";

/**
 * @typedef {object} Binding
 * @property {string} id of the row's main input
 * @property {string} name for screen readers, as `ace.alpha`
 * @property {unknown} value
 * @property {boolean} isWritten whether the pipeline has the key
 * @property {(value: unknown, slider?: string) => void} set `undefined` removes the key
 * @property {() => void} [pick] lets the user pick the value on the picture
 * @property {string[]} files that the key may name
 */

const CHANNELS = ["red", "green", "blue"];

/** @param {Control} control @param {Binding} binding */
export function row(control, binding) {
  const { id, name, isWritten, set } = binding;
  const [first, ...more] = FIELDS[control.kind](control, binding);
  const reset = make("button", {
    id: `${id}-reset`,
    className: "plain reset",
    textContent: "↺",
    title: "Reset",
    ariaLabel: `Reset ${name}`,
    onclick: () => set(undefined),
  });
  const label = make("label", { htmlFor: id, textContent: control.key });
  const className = isWritten ? "row written" : "row";
  return make("div", { className, title: control.help }, label, first, reset, ...more);
}

/** @param {Node[]} children @returns {HTMLElement} */
function field(...children) {
  return make("div", { className: "field" }, ...children);
}

/** @type {Record<Control["kind"], (control: Control, binding: Binding) => HTMLElement[]>} */
const FIELDS = {
  text: (_, binding) => [field(textBox(binding))],
  number: (control, binding) => [field(...slider(control, binding))],
  colour: colourSliders,
  choice: (control, binding) => [field(menu(binding, control.choices, asText))],

  switch(_, { id, name, value, set }) {
    const box = make("input", { id, type: "checkbox", ariaLabel: name, checked: value === true });
    box.onchange = () => set(box.checked);
    return [field(box)];
  },

  patch(_, binding) {
    const { id, name, pick } = binding;
    const button = { id: `${id}-pick`, textContent: "Pick", ariaLabel: `Pick ${name}` };
    return [field(textBox(binding), make("button", { ...button, onclick: () => pick?.() }))];
  },

  file(_, binding) {
    const { value, files } = binding;
    const file = value instanceof Object && "file" in value ? value.file : value;
    const named = (/** @type {unknown} */ path) => `${path ?? "none"}`.split(/[\\/]/).pop() ?? "";
    const choices = [...new Set([null, file ?? null, ...files])];
    const made = menu({ ...binding, value: file ?? null }, choices, named);
    made.title = "To use another file, name it in the pipeline or with --set, and start again.";
    made.disabled = choices.length === 1;
    return [field(made)];
  },
};

/** @param {unknown} value */
function asText(value) {
  if (Array.isArray(value)) return JSON.stringify(value).replaceAll(",", ", ");
  return value instanceof Object ? JSON.stringify(value) : `${value ?? ""}`;
}

/** What typed text stands for. The server judges it. @param {string} text */
function parsed(text) {
  const typed = text.trim().replace("−", "-");
  if (!typed) return undefined;
  const number = Number(typed.replace(/^([-+]?\d+),(\d{1,2})$/, "$1.$2"));
  if (Number.isFinite(number)) return number;
  try {
    return JSON.parse(typed);
  } catch {
    return typed;
  }
}

/** @param {Binding} binding */
function textBox({ id, name, value, set }) {
  const box = make("input", { id, type: "text", ariaLabel: name, defaultValue: asText(value) });
  Object.assign(box, { placeholder: "none", spellcheck: false, autocomplete: "off" });
  box.onchange = () => set(parsed(box.value));
  return box;
}

/** @param {Binding} binding @param {unknown[]} choices @param {(choice: unknown) => string} label */
function menu({ id, name, value, set }, choices, label) {
  const options = choices.map((choice) =>
    make("option", { textContent: label(choice), selected: same(choice, value) }),
  );
  const made = make("select", { id, ariaLabel: name }, ...options);
  made.onchange = () => set(choices[made.selectedIndex]);
  return made;
}

/** A slider, and a box that also takes values beyond its ends.
 * @param {Control} control @param {Binding} binding */
function slider(control, binding) {
  const [low, high] = control.slider ?? [0, 1];
  const value = typeof binding.value === "number" ? binding.value : low;
  const digits = control.whole ? 0 : Math.max(Math.ceil(-Math.log10((high - low) / 100)), 0);
  const range = make("input", {
    id: `${binding.id}-slider`,
    type: "range",
    ariaLabel: `${binding.name} slider`,
    min: `${Math.min(low, value)}`,
    max: `${Math.max(high, value)}`,
    step: (10 ** -digits).toFixed(digits),
  });
  range.value = `${value}`;
  const box = textBox(binding);
  range.oninput = () => {
    box.value = box.defaultValue = range.value;
    binding.set(range.valueAsNumber, range.id);
  };
  return [range, box];
}

/** One slider for all channels, or one for each. @param {Control} control @param {Binding} binding */
function colourSliders(control, binding) {
  const { id, name, value, set } = binding;
  const isApart = Array.isArray(value);
  const each = isApart ? [...value] : CHANNELS.map(() => value);
  const mean = Number((each.reduce((sum, own) => sum + own, 0) / each.length).toPrecision(3));
  const toggle = make("button", {
    id: `${id}-apart`,
    className: isApart ? "plain" : "plain apart",
    textContent: isApart ? "Join R, G and B" : "RGB",
    title: isApart ? "One value for all channels" : "A value for each channel",
    ariaLabel: `${name} by channel`,
    ariaExpanded: `${isApart}`,
    onclick: () => set(isApart ? mean : each),
  });
  if (!isApart) return [field(...slider(control, binding)), toggle];
  const channels = CHANNELS.map((channel, n) => {
    /** @type {Binding["set"]} */
    const setOne = (one, sliderId) => {
      each[n] = one ?? control.default;
      set([...each], sliderId);
    };
    const own = { id: `${id}-${channel}`, name: `${name} ${channel}`, value: each[n], set: setOne };
    const letter = make("span", { textContent: channel[0].toUpperCase() });
    const made = field(letter, ...slider(control, { ...binding, ...own }));
    made.classList.add("channel");
    return made;
  });
  return [field(toggle), ...channels];
}
