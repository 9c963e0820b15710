"""Enhances a photograph on dask, and draws it before and after: ``demo.py FOLDER``."""

import sys
from pathlib import Path

import xarray as xr
from PIL import Image, ImageDraw
from skimage import data

import bigenhance

folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
# A Falcon 9 on its pad at dusk. SpaceX released it into the public domain.
before = Image.fromarray(data.rocket())
before.save(folder / "rocket.png")

# Small tiles, so that even this picture is cut into twelve.
result = folder / "rocket.zarr"
bigenhance.run(
    "ace", folder / "rocket.png", result, set=["output.tile=192"], overwrite=True, progress=True
)
after = Image.fromarray(xr.open_zarr(result).image.transpose("y", "x", "c").values)

sheet = Image.new("RGB", (2 * before.width + 8, before.height), "white")
for left, label, picture in ((0, "before", before), (before.width + 8, "after", after)):
    sheet.paste(picture, (left, 0))
    ImageDraw.Draw(sheet).text(
        (left + 110, 10), label, "white", font_size=22, stroke_width=2, stroke_fill="black"
    )
sheet.save(folder / "before-after.png")
print(f"Open {folder / 'before-after.png'}. For the record: bigenhance info {result}")
