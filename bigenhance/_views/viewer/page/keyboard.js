// Keys that work anywhere on the page. The dialog under "?" lists them.

/**
 * @param {Record<string, () => void>} actions by key, as "v", "PageUp" or "Control+s"
 * @param {(isHeld: boolean) => void} holdBefore
 */
export function listenForKeys(actions, holdBefore) {
  addEventListener("keydown", (event) => {
    const { target, ctrlKey, metaKey, shiftKey, altKey } = event;
    const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
    const name = ctrlKey || metaKey ? `Control+${shiftKey ? "Shift+" : ""}${key}` : key;
    if (altKey || document.querySelector("dialog[open]")) return;
    if (target instanceof HTMLElement && isOwnKey(target, name)) return;
    if (name === "b") holdBefore(true);
    if (!Object.hasOwn(actions, name)) return;
    event.preventDefault();
    actions[name]();
  });
  addEventListener("keyup", (event) => event.key.toLowerCase() === "b" && holdBefore(false));
  addEventListener("blur", () => holdBefore(false));
}

/** Whether an element has its own use for a key. @param {HTMLElement} target @param {string} name */
function isOwnKey(target, name) {
  if (target instanceof HTMLInputElement && target.type === "text") {
    const isTyping = target.value !== target.defaultValue;
    return name.startsWith("Control+") ? isTyping && name !== "Control+s" : name !== "Escape";
  }
  if (target.matches("select")) return !name.startsWith("Control+");
  return name === " " && target.matches("button, summary, [type=checkbox]");
}
