"""Fades a short reel, restores it on dask, and draws it before and after: ``demo.py FOLDER``."""

import sys
from pathlib import Path

from PIL import Image, ImageDraw
from samples import FRAMES, HEIGHT, WIDTH, write_reel

import bigenhance

SHOTS, GAP, CAPTION = 5, 6, 28

folder = Path(sys.argv[1])
write_reel(folder / "faded")
result = folder / "restored"
bigenhance.run("faded-print-reel", folder / "faded", result, overwrite=True, progress=True)

rows = {"faded": "A faded reel (the fading is simulated)", "restored": "faded-print-reel"}
sheet = Image.new("RGB", (SHOTS * (WIDTH + GAP) - GAP, 2 * (CAPTION + HEIGHT)), "white")
for row, (name, caption) in enumerate(rows.items()):
    top = row * (CAPTION + HEIGHT)
    ImageDraw.Draw(sheet).text((0, top + 3), caption, "black", font_size=19)
    for column in range(SHOTS):
        with Image.open(folder / name / f"{column * FRAMES + FRAMES // 2:04}.png") as frame:
            sheet.paste(frame, (column * (WIDTH + GAP), top + CAPTION))
sheet.save(folder / "before-after.png")
print(f"Open {folder / 'before-after.png'}. For the record: bigenhance info {result}")
