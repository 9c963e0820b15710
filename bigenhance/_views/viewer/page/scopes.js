// The histogram, the RGB parade and the marks for clipping, all of the 8-bit sRGB that is shown.

import { byId, contextOf, make } from "./dom.js";

const SAMPLED = 256; // pixels a side
const COLOURS = [
  [255, 90, 80],
  [90, 220, 110],
  [100, 150, 255],
];
const sample = contextOf(make("canvas", { width: SAMPLED, height: SAMPLED }), {
  willReadFrequently: true,
});

/** Draw both scopes. Pixels that stay transparent lie outside the picture.
 * @param {(context: CanvasRenderingContext2D) => void} paint fills a square with what to measure */
export function drawScopes(paint) {
  sample.reset();
  paint(sample);
  const { data } = sample.getImageData(0, 0, SAMPLED, SAMPLED);
  drawHistogram(data);
  drawParade(data);
}

/** @param {Uint8ClampedArray} pixels */
function drawHistogram(pixels) {
  const context = contextOf(byId("histogram", HTMLCanvasElement));
  const { width, height } = context.canvas;
  const counts = COLOURS.map(() => new Uint32Array(256));
  for (let at = 0; at < pixels.length; at += 4) {
    if (pixels[at + 3] < 255) continue;
    for (let channel = 0; channel < 3; channel++) counts[channel][pixels[at + channel]]++;
  }
  // Heights are square roots, so that a page's paper does not flatten its ink.
  const most = Math.max(1, ...counts.flatMap((own) => [...own.subarray(1, 255)]));
  context.clearRect(0, 0, width, height);
  context.globalCompositeOperation = "lighter";
  counts.forEach((own, channel) => {
    context.fillStyle = `rgb(${COLOURS[channel].join(" ")} / 45%)`;
    own.forEach((count, code) => {
      context.fillRect(code, height, 1, -height * Math.sqrt(count / most));
    });
  });
}

/** @param {Uint8ClampedArray} pixels */
function drawParade(pixels) {
  const context = contextOf(byId("parade", HTMLCanvasElement));
  const { width, height } = context.canvas;
  const plot = context.createImageData(width, height);
  const third = Math.floor(width / 3);
  for (let at = 0; at < pixels.length; at += 4) {
    if (pixels[at + 3] < 255) continue;
    const column = Math.floor((((at / 4) % SAMPLED) * (third - 3)) / SAMPLED);
    for (let channel = 0; channel < 3; channel++) {
      const row = height - 1 - ((pixels[at + channel] * height) >> 8);
      const to = 4 * (row * width + channel * third + column);
      for (let part = 0; part < 3; part++) plot.data[to + part] = COLOURS[channel][part];
      plot.data[to + 3] += 18;
    }
  }
  context.putImageData(plot, 0, 0);
}

/** Paint red where a channel is at white, and else blue where one is at black.
 * @param {CanvasRenderingContext2D} context */
export function markClipping(context) {
  const image = context.getImageData(0, 0, context.canvas.width, context.canvas.height);
  const { data } = image;
  const [red, blue] = [Uint8Array.of(255, 0, 0), Uint8Array.of(0, 80, 255)];
  for (let at = 0; at < data.length; at += 4) {
    if (data[at + 3] < 255) continue;
    if (Math.max(data[at], data[at + 1], data[at + 2]) === 255) data.set(red, at);
    else if (Math.min(data[at], data[at + 1], data[at + 2]) === 0) data.set(blue, at);
  }
  context.putImageData(image, 0, 0);
}
