"""Makes viewer.jpg from the samples' reel, in Chromium: ``screenshot.py samples/reel``."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

command = sys.executable, "-m", "bigenhance", "view", "faded-print-reel", "-i", sys.argv[1]
with (
    subprocess.Popen([*command, "--no-browser"], stdout=subprocess.PIPE, text=True) as server,
    sync_playwright() as playwright,
):
    try:
        flags = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page(viewport={"width": 1120, "height": 660})
        page.goto(server.stdout.readline())
        page.get_by_text("All checked").wait_for()
        page.keyboard.press("PageUp")
        page.get_by_text("Shot 2 of").wait_for()
        page.locator("#exactness[data-state=exact]").wait_for()
        page.mouse.move(520, 260)
        page.wait_for_timeout(1000)
        page.screenshot(path=Path(__file__).parents[1] / "images/viewer.jpg", quality=88)
    finally:
        server.send_signal(signal.SIGINT)
