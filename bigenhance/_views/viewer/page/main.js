// Joins the parts of the page, and keeps them in step with the server.

import { byId, make, pause, same, say } from "./dom.js";
import { Editor } from "./editor.js";
import { listenForKeys } from "./keyboard.js";
import { Panel } from "./panel.js";
import { Player } from "./player.js";
import { Pointer } from "./pointer.js";
import { get, messageOf, newestOnly, put, request } from "./server.js";
import { isFixedCut, toggleCut } from "./shots.js";
import { MODES, Stage } from "./stage.js";
import { Strip } from "./strip.js";

const POLL = { busy: 150, idle: 700 }; // milliseconds
const MOST_WAIT = 600; // milliseconds for a change to be drawn, before the next one is sent
const TYPED = 500; // milliseconds
const ZOOM_STEP = Math.SQRT2;

/** @type {Status | null} */
let status = null;
/** @type {string | null} */
let lost = null;
/** @type {Editor | null} */
let editor = null;
/** @type {Panel | null} */
let panel = null;

const go = newestOnly(async (/** @type {Place} */ place) => {
  await put("place", place).then(show, (error) => say("refusal", messageOf(error)));
});
const stage = new Stage(showState);
const pointer = new Pointer(stage);
const player = new Player(stage, go);
const strip = new Strip(go);

/** @param {Status} next */
function follow(next) {
  const old = status;
  if (next.version < (old?.version ?? 0)) return;
  status = next;
  for (const part of [player, strip, panel]) part?.follow(next);
  const shown = (/** @type {Status | null} */ own) => [own?.version, own?.exactPixels, own?.image];
  if (!same(shown(old), shown(next))) {
    stage.follow(next);
    pointer.readValues();
  }
  document.title = `${next.name} – bigenhance`;
  say("name", next.name);
  showNotices(next);
  showState();
}

/** Follow a status, and wait a little for its picture. @param {Status} next */
async function show(next) {
  follow(next);
  const end = performance.now() + MOST_WAIT;
  while (stage.tiles.after.state === "waiting" && performance.now() < end) await pause(15);
}

/** Those of the last result stay while the next is solved, so that the panel does not jump.
 * @param {Status} now */
function showNotices({ concerns, notices, exactPixels, error }) {
  const list = byId("notices");
  const texts = [...list.children].map((item) => item.textContent);
  if (!(exactPixels || error) || same(texts, [...concerns, ...notices])) return;
  list.replaceChildren(
    ...concerns.map((text) => make("li", { className: "concern" }, text)),
    ...notices.map((text) => make("li", {}, text)),
  );
}

/** Say which result is on show, how far the exact one is, and what has gone wrong. */
function showState() {
  const { before, after } = stage.tiles;
  const trouble = lost ?? status?.error ?? before.error ?? after.error ?? player.error;
  const state = editor?.pending ? "waiting" : stage.moving ? "playing" : after.state;
  const exact = document.body.classList.contains("finished") ? "Stored output" : "Exact result";
  const words = {
    waiting: trouble ? "No result" : "Updating…",
    "stand-in": "Approximate",
    exact,
    playing: `${exact}, reduced`,
  };
  say("exactness", words[state]);
  byId("exactness").dataset.state = state;
  say("trouble", trouble);

  const progress = lost ? null : (player.progress ?? status?.progress);
  Object.assign(byId("progress"), { hidden: !progress, value: progress?.[1] ?? 0 });
  say("stage-name", progress?.[0] ?? "");
  showEditing();
}

function showEditing() {
  if (!editor) return;
  byId("undo", HTMLButtonElement).disabled = !editor.canUndo;
  byId("redo", HTMLButtonElement).disabled = !editor.canRedo;
  say("save", editor.isSaved ? "Save" : "Save •");
  byId("save").title = editor.file.path;
  const reel = status?.image?.reel;
  if (!reel) return;
  const isReady = reel.shot !== null && !player.isPlaying;
  const isFixed = status?.place[1] === 0 || isFixedCut(editor.draft, reel);
  if (isReady) say("cut", reel.cuts.includes(reel.number) ? "Remove this cut" : "Cut here");
  byId("cut", HTMLButtonElement).disabled = !isReady || isFixed;
  byId("trim", HTMLButtonElement).disabled = reel.shot === null;
}

async function save() {
  if (!editor) return;
  if (document.activeElement instanceof HTMLElement) document.activeElement.blur(); // ends any typing
  try {
    await editor.save();
    showSaved(`Saved ${editor.file.path}`, "This command runs it:", editor.file.command);
  } catch (error) {
    const text = await request("file").then(
      (response) => response.text(),
      () => JSON.stringify(editor && runnable(editor.draft), null, 2),
    );
    showSaved("Not saved", `${messageOf(error)} Your pipeline is below, to copy.`, text);
  }
}

/** A draft as a pipeline's keys, for when no server is left to write them. @param {Draft} draft */
function runnable(draft) {
  const steps = draft.steps.filter((step) => step.on).map(({ name, keys }) => ({ [name]: keys }));
  return { ...draft, steps };
}

/** @param {string} title @param {string} text @param {string} code */
function showSaved(title, text, code) {
  say("saved-title", title);
  say("saved-text", text);
  say("saved-code", code);
  say("copy", "Copy");
  byId("copy").onclick = () =>
    navigator.clipboard.writeText(code).then(() => say("copy", "Copied"));
  byId("saved", HTMLDialogElement).showModal();
}

/** An action that changes the picture. @param {() => unknown} change */
const drawing = (change) => () => {
  change();
  stage.redraw();
};

function listen() {
  const { camera } = stage;
  const buttons = {
    fit: drawing(() => camera.fit()),
    actual: drawing(() => camera.zoom(1)),
    clipping: drawing(() => Object.assign(stage, { marksClipping: !stage.marksClipping })),
    undo: () => editor?.undo(),
    redo: () => editor?.redo(),
    save,
    trim: () => panel?.trim(),
    cut: () => editor?.edit((draft) => status?.image?.reel && toggleCut(draft, status.image.reel)),
    help: () => byId("keys", HTMLDialogElement).showModal(),
    "keys-close": () => byId("keys", HTMLDialogElement).close(),
    "saved-close": () => byId("saved", HTMLDialogElement).close(),
  };
  for (const [id, action] of Object.entries(buttons)) byId(id).onclick = action;
  for (const mode of MODES)
    byId(`${mode}-mode`).onclick = drawing(() => Object.assign(stage, { mode }));

  const nextMode = () => MODES[(MODES.indexOf(stage.mode) + 1) % MODES.length];
  const zoomIn = drawing(() => camera.zoom(camera.scale * ZOOM_STEP));
  const keys = {
    0: buttons.fit,
    1: buttons.actual,
    "+": zoomIn,
    "=": zoomIn,
    "-": drawing(() => camera.zoom(camera.scale / ZOOM_STEP)),
    v: drawing(() => Object.assign(stage, { mode: nextMode() })),
    c: buttons.clipping,
    m: () => strip.nextMarked(),
    " ": () => player.toggle(),
    ",": () => player.step(-1),
    ".": () => player.step(1),
    "?": buttons.help,
    PageUp: () => strip.step(-1),
    PageDown: () => strip.step(1),
    Escape: () => pointer.stopPicking(),
    "Control+z": buttons.undo,
    "Control+y": buttons.redo,
    "Control+Shift+z": buttons.redo,
    "Control+s": save,
  };
  listenForKeys(keys, (isHeld) => {
    stage.showsBefore = isHeld;
    stage.redraw();
  });
  addEventListener("beforeunload", (event) => {
    if (editor && !editor.isSaved) event.preventDefault();
  });
}

async function open() {
  /** @type {Opening} */
  const opening = await get("opening");
  document.body.classList.toggle("finished", !opening.pipeline);
  if (!opening.pipeline) return;
  editor = new Editor(opening.pipeline, show, () => {
    // A box or a slider already shows its value, so there the picture goes first.
    panel?.redraw(document.activeElement?.matches("[type=text], [type=range]") ? TYPED : 0);
    showState();
  });
  panel = new Panel(opening, editor, pointer);
  if (status) panel.follow(status);
}

async function poll() {
  /** @type {Status} */
  const next = await get("status");
  const isFromElsewhere = status && next.settings > status.settings && !editor?.pending;
  follow(next);
  if (isFromElsewhere) editor?.replace((await get("opening")).pipeline);
}

listen();
for (let isOpen = false; ; ) {
  try {
    await poll();
    if (!isOpen) await open();
    isOpen = true;
    lost = null;
  } catch (error) {
    lost = messageOf(error);
  }
  showState();
  const end = performance.now() + POLL.idle;
  const isBusy = () => !lost && (status?.progress || editor?.pending);
  do await pause(POLL.busy);
  while (!isBusy() && performance.now() < end);
}
