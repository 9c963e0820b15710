// The strip of a reel's shots or a batch's images.

import { byId, make, refill, same, say } from "./dom.js";

export class Strip {
  /** @type {StripFacts | null} */
  #facts = null;

  /** @param {(place: Place) => void} go */
  constructor(go) {
    this.go = go;
    byId("next-marked").onclick = () => this.nextMarked();
  }

  /** @param {Status} status */
  follow({ strip }) {
    const old = this.#facts;
    this.#facts = strip;
    byId("strip").hidden = !strip;
    if (!strip || same(old, strip)) return;
    const { kind, count, current, checked, marked, items, first } = strip;
    const need = marked.length === 1 ? "needs" : "need";
    say("strip-place", `${kind === "shot" ? "Shot" : "Image"} ${current + 1} of ${count}`);
    say("strip-checked", checked < count ? `${checked} checked` : "All checked");
    say("next-marked", marked.length ? `${marked.length} ${need} a look` : null);
    if (same([old?.items, old?.current], [items, current])) return;
    const buttons = items.map((item, n) => this.#button(item, first + n, first + n === current));
    refill(byId("strip-items"), buttons);
    if (old?.current !== current) {
      buttons[current - first].scrollIntoView({ block: "nearest", inline: "center" });
    }
  }

  /** @param {number} by */
  step(by) {
    const facts = this.#facts;
    const item = facts?.items[facts.current - facts.first + by];
    if (item) this.go(item.place);
  }

  nextMarked() {
    if (!this.#facts?.marked.length) return;
    const { marked, items, current, first } = this.#facts;
    const [member, frame] = items[current - first].place;
    this.go(marked.find((place) => place[0] > member || place[1] > frame) ?? marked[0]);
  }

  /** @param {StripItem} item @param {number} index @param {boolean} isCurrent */
  #button({ label, place, stock, concerns, picture }, index, isCurrent) {
    const source = `thumbnails/${place.join("/")}?${picture}`;
    const drawn = document.querySelector(`#item-${index} img`);
    const isDrawn = drawn?.getAttribute("src") === source;
    const image = isDrawn ? drawn : picture !== null && make("img", { src: source, alt: "" });
    return make(
      "button",
      {
        id: `item-${index}`,
        className: "item",
        title: [label, ...concerns].join("\n"),
        ariaCurrent: `${isCurrent}`,
        tabIndex: isCurrent ? 0 : -1,
        onclick: () => this.go(place),
      },
      image || make("span", { className: "blank" }),
      make("span", { className: "label" }, label),
      stock !== null && make("span", { className: "stock" }, `stock ${stock}`),
      concerns.length > 0 && make("span", { className: "mark", ariaLabel: "needs a look" }, "!"),
    );
  }
}
