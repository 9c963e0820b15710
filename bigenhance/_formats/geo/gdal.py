"""Has GDAL, through rasterio, say what georeferencing means.

GDAL is shown only tiny stand-ins in memory, so storage and decoding stay ours.
"""

import threading
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import PurePath
from typing import Any

import numpy as np

from bigenhance._formats import ifd
from bigenhance._formats.faults import library_log
from bigenhance._formats.geo import fields as geo_fields
from bigenhance._formats.ifd import Field, Flavour

INSTALL = 'needs the geo extra; install it with pip install ".[geo]"'
_WARNINGS_LOCK = threading.RLock()  # warning filters are global


@dataclass(frozen=True)
class Georeferencing:
    crs: str | None = None  # WKT
    transform: tuple[float, ...] | None = None  # from a pixel's corner, in GDAL's order
    gcps: tuple[tuple[float, ...], ...] = ()  # row, column, x, y and z
    rpcs: Mapping[str, str] | None = None

    def __bool__(self) -> bool:
        return bool(self.crs or self.transform or self.gcps or self.rpcs)


def is_installed() -> bool:
    return all(map(find_spec, ("rasterio", "pyproj")))


def without_georeferencing(tags: Mapping[str, Any]) -> dict[str, Any]:
    """The tags that are not georeferencing."""
    return {name: tag for name, tag in tags.items() if name not in ("geotiff", "crs")}


def from_tags(tags: Mapping[str, Any]) -> Georeferencing:
    place, _ = _read_by_gdal("GTiff", {"image.tif": _one_pixel_tiff(tags)})
    return replace(place, crs=tags.get("crs", place.crs))


def from_sidecars(
    tags: Mapping[str, Any], name: str, beside: Mapping[str, bytes]
) -> tuple[Georeferencing, list[str]]:
    """The georeferencing of a file with these tags and sidecars, and the sidecars that count."""
    stem = len(PurePath(name).stem)
    plain = {own: f"image{own[stem:]}".lower().replace(".jpw", ".wld") for own in (name, *beside)}
    files = {plain[name]: _one_pixel_tiff(tags)} | {
        plain[own]: data for own, data in beside.items()
    }
    place, used = _read_by_gdal("GTiff", files)
    return place, [own for own in beside if plain[own] in used]


def from_gml(content: bytes) -> Georeferencing:
    """What a JPEG 2000 file's GMLJP2 box says."""
    import imagecodecs

    picture = bytes(imagecodecs.jpeg2k_encode(np.zeros((2, 2), np.uint8), codecformat="jp2"))
    box = (len(content) + 8).to_bytes(4) + b"asoc" + content
    return _read_by_gdal("JP2OpenJPEG", {"image.jp2": picture + box})[0]


def to_tags(place: Georeferencing) -> dict[str, Any]:
    with _rasterio(GDAL_PAM_ENABLED="NO") as rasterio, rasterio.MemoryFile() as file:
        transform = rasterio.Affine.from_gdal(*place.transform) if place.transform else None
        gcps = [rasterio.control.GroundControlPoint(*point) for point in place.gcps]
        crs = rasterio.CRS.from_wkt(place.crs) if place.crs else rasterio.CRS()
        given = {"transform": transform} if transform else {"gcps": gcps}
        file.open("GTiff", 1, 1, 1, crs=crs, dtype="uint8", rpcs=place.rpcs, **given).close()
        tags = geo_fields.in_tiff(file.read())
        held = from_tags(tags).crs
        exact = not place.crs or (held and _are_alike(rasterio.CRS.from_wkt(held), crs))
    return tags if exact else tags | {"crs": place.crs}


def _are_alike(one: Any, other: Any) -> bool:
    """Whether two of rasterio's coordinate systems differ at most in parameters of no effect."""
    from pyproj import CRS

    if one == other:
        return True
    if not (one.is_projected and one.to_dict() and one.to_dict() == other.to_dict()):
        return False
    # A projection that has no GeoTIFF keys is held as Esri's WKT, whose datums start with D_.
    datums: list[Any] = [CRS(crs.to_wkt()).datum for crs in (one, other)]
    return len({datum.name.removeprefix("D_") for datum in datums}) == 1


def _one_pixel_tiff(tags: Mapping[str, Any]) -> bytes:
    """A TIFF of one pixel, with the georeferencing in these tags."""
    numbers = {256: 1, 257: 1, 258: 8, 262: 1, 273: 1, 279: 1}
    fields = {code: Field.of(ifd.SHORT, [value]) for code, value in numbers.items()}
    return Flavour().block(fields | geo_fields.write_tags({"geotiff": tags.get("geotiff", {})}))


def _read_by_gdal(driver: str, files: Mapping[str, bytes]) -> tuple[Georeferencing, list[str]]:
    """The georeferencing of the first of these files, and the names of those that GDAL read."""
    folder = uuid.uuid4().hex
    with _rasterio() as rasterio, ExitStack() as stack:
        first, *_ = [
            stack.enter_context(rasterio.MemoryFile(data, dirname=folder, filename=name))
            for name, data in files.items()
        ]
        try:
            dataset = stack.enter_context(first.open(driver))
            points, of_points = dataset.gcps
            crs = dataset.crs or of_points
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError):
            return Georeferencing(), []
        place = Georeferencing(
            crs.to_wkt() if crs else None,
            None if dataset.transform.is_identity else dataset.transform.to_gdal(),
            tuple((p.row, p.col, p.x, p.y, p.z) for p in points),
            dataset.tags(ns="RPC") or None,
        )
        return place, [name.rpartition("/")[2].lower() for name in dataset.files]


@contextmanager
def _rasterio(**options: str) -> Iterator[Any]:
    import rasterio
    import rasterio.control

    with _WARNINGS_LOCK, warnings.catch_warnings(), library_log("rasterio._env"):
        warnings.simplefilter("ignore")
        # A session of its own keeps rasterio from looking for cloud credentials.
        with rasterio.Env(session=rasterio.session.DummySession(), **options):
            yield rasterio
