"use strict";
// Without this script the page is still whole: before and after stand side by side.
document.documentElement.classList.add("scripted");

const compare = document.querySelector(".compare");
const slider = compare?.querySelector("input");
if (compare) {
  const picture = compare.querySelector(".after img");
  const [width, height] = ["width", "height"].map((side) => picture.getAttribute(side));
  compare.style.setProperty("--aspect", width / height);
  compare.style.setProperty("--natural", `${width}px`);
  document.getElementById("show-marks").addEventListener("change", (event) => {
    compare.classList.toggle("unmarked", !event.target.checked);
  });
}
if (slider) {
  // The range input serves keyboards and screen readers; pointers work on the whole picture.
  const show = (split) => compare.style.setProperty("--split", `${split}%`);
  const follow = (event) => {
    const box = compare.getBoundingClientRect();
    const split = Math.min(Math.max((100 * (event.clientX - box.left)) / box.width, 0), 100);
    slider.value = split;
    show(split);
  };
  slider.addEventListener("input", () => show(slider.value));
  compare.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    compare.setPointerCapture(event.pointerId);
    follow(event);
  });
  compare.addEventListener("pointermove", (event) => {
    if (compare.hasPointerCapture(event.pointerId)) follow(event);
  });
  compare.addEventListener("click", () => slider.focus({ preventScroll: true }));
}

document.getElementById("filter")?.addEventListener("input", (event) => {
  const wanted = event.target.value.toLowerCase();
  for (const row of document.querySelectorAll("#members tbody tr")) {
    const [name, state] = [0, 1].map((cell) => row.cells[cell].textContent.toLowerCase());
    row.hidden = !name.includes(wanted) && !state.startsWith(wanted);
  }
});
