"""How quickly `bigenhance view` answers, as seen in headless Chromium on the same cores."""

import os
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Annotated, Any

import numpy as np
import typer
from reels import write_reel

from benchmarks.bench import Bench
from benchmarks.commands import AS_INSTALLED, BIGENHANCE, peak_memory
from benchmarks.preview import make_input
from benchmarks.scans import scan
from benchmarks.stores import Side
from benchmarks.tables import Table, duration, mebibytes, megapixels

_QUIET = "background-networking", "component-update", "gpu", "quic", "sync"
# A pipeline, and values for the key that is changed.
_CHANGES = [
    ("[ace, grade]", "grade.slope", [1.1, 0.9, 1.2]),
    ("[unfade, grade]", "grade.saturation", [1.1, 0.9, 1.2]),
    ("[unfade]", "unfade.strength", [0.9, 0.8, 0.7]),
    ("[color_balance]", "color_balance.saturation", [1, 2, 3]),
    ("[ace]", "ace.alpha", [3, 4, 6]),
    ("[flatten]", "flatten.strength", [0.9, 0.8, 0.7]),
    ("[screened_poisson]", "screened_poisson.saturation", [1, 2, 3]),
    ("[retinex]", "retinex.lower", [2, 4, 5]),
    ("[msrcr]", "msrcr.saturation", [0.5, 2, 3]),
    ("[hue_contrast]", "hue_contrast.contrast", [1.5, 2.5, 3]),
]
# Types a value, and gives the seconds until every tile in view shows it.
_CHANGE = """async ([name, value]) => {
  const [box, start] = [document.querySelector(`[aria-label="${name}"]`), performance.now()];
  box.focus();
  box.value = value;
  box.dispatchEvent(new Event("change"));
  const label = document.getElementById("exactness");
  await new Promise((done) => {
    const check = () => label.dataset.state !== "waiting" && done();
    new MutationObserver(check).observe(label, { attributes: true });
  });
  await new Promise(requestAnimationFrame);
  return (performance.now() - start) / 1000;
}"""
# Whether the input is drawn just to the left of the curtain, above the middle.
_HAS_PICTURE = """() => {
  const { width, height } = picture;
  return picture.getContext("2d").getImageData(width / 2 - 9, height / 3, 1, 1).data[3] > 0;
}"""
# Frames that are drawn in each second, over five.
_RATE = """async () => {
  const times = [];
  const note = () => times.push(performance.now());
  new MutationObserver(note).observe(document.getElementById("frame-number"), { childList: true });
  await new Promise((done) => setTimeout(done, 5000));
  return (1000 * (times.length - 1)) / (times.at(-1) - times[0]);
}"""


@contextmanager
def _opened(browser: Any, pipeline: str, source: Path) -> Iterator[tuple[Any, int, list[float]]]:
    """The page, the server's process, and the seconds to the first picture and the first result."""
    page = browser.new_page(viewport={"width": 1440, "height": 800})
    page.set_default_timeout(600_000)
    page.wait_for_timeout(2500)  # for the browser's own start to end
    line, start = [*BIGENHANCE, "view", pipeline, "-i", source, "--no-browser"], time.perf_counter()
    streams: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(line, text=True, env=AS_INSTALLED, **streams) as server:
        try:
            assert server.stdout
            page.goto(server.stdout.readline())
            while not page.evaluate(_HAS_PICTURE):
                page.wait_for_timeout(50)
            first = time.perf_counter() - start
            _wait(page, "stand-in", "exact")
            yield page, server.pid, [first, time.perf_counter() - start]
        finally:
            page.close()
            server.send_signal(signal.SIGINT)


def _wait(page: Any, *states: str) -> None:
    shown = "(states) => states.includes(document.getElementById('exactness').dataset.state)"
    while not page.evaluate(shown, states):
        page.wait_for_timeout(25)


def _change(browser: Any, source: Path, steps: str, key: str, values: list[float]) -> list[str]:
    (pipeline := source.with_name("steps.yaml")).write_text(f"steps: {steps}")
    with _opened(browser, str(pipeline), source) as (page, *_):
        page.evaluate(_CHANGE, [key, values[0]])  # caches the kernels
    with _opened(browser, str(pipeline), source) as (page, _, first):
        times = []
        for value in values:
            page.wait_for_timeout(1500)  # so that the exact solve is under way
            times.append(page.evaluate(_CHANGE, [key, value]))
    return [steps, key, *map(duration, [*first, median(times)]), ", ".join(map(duration, times))]


def _browse(browser: Any, source: Path, minutes: float) -> list[list[str]]:
    (pipeline := source.with_name("steps.yaml")).write_text("steps: [ace, grade]")
    rng, moves = np.random.default_rng(0), 0
    with _opened(browser, str(pipeline), source) as (page, server, first):
        start = time.perf_counter()
        _wait(page, "exact")
        solved = first[1] + time.perf_counter() - start
        while time.perf_counter() < start + 60 * minutes:
            page.mouse.move(*rng.uniform(100, 700, 2).tolist())
            page.mouse.wheel(0, int(rng.choice([-300, -200, 200, 290])))
            page.mouse.down()
            page.mouse.move(*rng.uniform(100, 700, 2).tolist(), steps=4)
            page.mouse.up()
            if (moves := moves + 1) % 40 == 0:
                key = "grade.slope" if moves % 120 else "ace.alpha"
                page.evaluate(_CHANGE, [key, round(rng.uniform(1, 2), 3)])
            page.wait_for_timeout(100)
            _wait(page, "stand-in", "exact")
        browsed = f"the server's peak in {minutes:g} minutes, with {moves} moves"
        return [
            ["the exact result of ace, all drawn", duration(solved)],
            [browsed, mebibytes(peak_memory(server))],
        ]


def _play(browser: Any, folder: Path, frames: int) -> list[list[str]]:
    wide = scan((1556, 2048 + frames), slice(None), slice(None), np.uint16) >> 6
    pan = [wide[:, :, n : n + 2048].transpose(1, 2, 0) for n in range(frames)]
    with _opened(browser, "faded-print-reel", write_reel(folder / "reel", pan)) as (page, *_):
        _wait(page, "exact")
        start = time.perf_counter()
        page.click("#play")
        _wait(page, "playing")
        loaded = [f"loading a shot of {frames} 2K frames", duration(time.perf_counter() - start)]
        return [loaded, ["playing it, in frames a second", f"{page.evaluate(_RATE):.1f}"]]


def viewer(
    context: typer.Context,
    side: Side = 32768,
    minutes: Annotated[float, typer.Option(min=0, help="How long to browse.")] = 10,
    frames: Annotated[int, typer.Option(min=2, help="Of the shot that is played.")] = 72,
    changes: Annotated[bool, typer.Option(help="Time a change of each step too.")] = True,
) -> None:
    """The viewer's time to a picture and to a change, its memory, and its frame rate."""
    from playwright.sync_api import sync_playwright

    bench: Bench = context.obj
    if not (chromium := shutil.which("chromium")):
        raise SystemExit("this needs chromium on PATH")
    with bench.scratch() as folder, sync_playwright() as playwright:
        flags = [f"--disable-{name}" for name in _QUIET]
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        make_input(
            source := folder / "input.zarr", side, partial(scan, (side, side), dtype=np.uint8)
        )
        os.sync()
        rows = [_change(browser, source, *change) for change in _CHANGES * changes]
        title = f"The viewer: {megapixels(side, side)} of 8-bit RGB zarr with a pyramid"
        headings = ["steps", "key", "first picture", "first result", "change shown", "each change"]
        if rows:
            bench.add(Table(title, headings, rows, ["The window has 1440 x 800 pixels."]))
        bench.add(Table("Playing", ["", "measured"], _play(browser, folder, frames)))
        bench.add(Table("Browsing", ["", "measured"], _browse(browser, source, minutes)))
