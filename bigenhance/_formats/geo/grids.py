"""Georeferencing between an image file's tags and a dataset's CF coordinates and grid mapping.

Coordinates are converted from their ``units``, such as km, feet or a geostationary satellite's
radians, to those of the coordinate system. As CF says, a false origin is in the coordinates' unit;
GDAL takes it for metres.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isclose
from typing import Any

import numpy as np

from bigenhance._formats import cf
from bigenhance._formats.base import Axes, Coordinate, Details
from bigenhance._formats.geo import gdal
from bigenhance._formats.geo.gdal import Georeferencing

_MAPPING = "spatial_ref"
_STANDARD_NAMES = ("longitude", "grid_longitude", "projection_x_coordinate")
_FALSE_ORIGIN = ("false_easting", "false_northing")
_EVEN = 0.01  # of a pixel: how far a coordinate may lie from its place on an even grid


def as_coordinates(details: Details, axes: Axes) -> tuple[Details, list[str]]:
    """The details with coordinates and a grid mapping as rioxarray writes them, and notices."""
    y, x = axes.names[axes.y], axes.names[axes.x]
    if "geotiff" not in details.tags or {x, y, _MAPPING} & details.coords.keys():
        return details, []
    if not gdal.is_installed():
        return details, [f"georeferencing that xarray can read {gdal.INSTALL}"]
    from pyproj import CRS

    place = gdal.from_tags(details.tags)
    if not place.transform and (place.gcps or not place.crs):
        return details, ["control points and RPCs are kept as tags, for a later TIFF or JPEG"]
    crs, coords = CRS(place.crs) if place.crs else None, dict(details.coords)
    mapping = crs.to_cf() | {"crs_wkt": place.crs, _MAPPING: place.crs} if crs else {}
    if place.transform:
        mapping["GeoTransform"] = " ".join(map(repr, place.transform))
        left, wide, shear, top, tilt, tall = place.transform
        known = {attrs.get("axis"): attrs for attrs in crs.cs_to_cf()} if crs else {}
        lines = ("Y", y, top, tall, axes.image[0]), ("X", x, left, wide, axes.image[1])
        for axis, name, start, step, count in () if shear or tilt else lines:
            centres = start + step * (np.arange(count) + 0.5)
            coords[name] = Coordinate((name,), centres, known.get(axis, {"axis": axis}))
    coords[_MAPPING] = Coordinate((), np.array(0), mapping)
    return replace(details, attrs={**details.attrs, "grid_mapping": _MAPPING}, coords=coords), []


def as_tags(details: Details, axes: Axes) -> tuple[Details, list[str]]:
    """The details with a grid mapping and even coordinates turned into tags, and notices."""
    y, x = axes.names[axes.y], axes.names[axes.x]
    named = [*cf.referenced(details.attrs, "grid_mapping"), _MAPPING, "crs"]
    name = next((name for name in named if name in details.coords), None)
    mapping = details.coords[name].attrs if name else {}
    if not (name or "_CRS" in details.attrs or _is_on_a_map(details.coords.get(x))):
        return details, []
    if not gdal.is_installed():
        needed = "geotiff" not in details.tags
        return details, [f"georeferencing from coordinates {gdal.INSTALL}"] * needed

    lines = {dim: details.coords[dim] for dim in (x, y) if dim in details.coords}
    crs, notices = _crs(mapping, details.attrs, lines.get(x))
    factors, remarks = _factors(lines, crs)
    transform = _transform(mapping, [(lines[dim], factors[dim]) for dim in lines])
    if transform is None and x in details.coords:
        notice = "uneven coordinates cannot georeference an image file"
        return replace(details, tags=gdal.without_georeferencing(details.tags)), [notice]
    if not (transform or crs):
        return details, []
    # Tags that came with the dataset are exact, but are stale if it was cropped or reprojected.
    before, tags = gdal.from_tags(details.tags), dict(details.tags)
    if (before.crs, before.transform) != (crs, transform):
        tags = gdal.without_georeferencing(tags) | gdal.to_tags(Georeferencing(crs, transform))
    used = {x, y, name} if crs or not mapping.keys() - {"GeoTransform"} else {x, y}
    coords = {key: c for key, c in details.coords.items() if key not in used}
    attrs = {k: v for k, v in details.attrs.items() if k not in ("grid_mapping", "_CRS")}
    return replace(details, attrs=attrs, coords=coords, tags=tags), notices + remarks


def _is_on_a_map(x: Coordinate | None) -> bool:
    attrs = x.attrs if x else {}
    east = str(attrs.get("units")).startswith(("degrees_e", "degree_e", "degrees_E", "degree_E"))
    return east or attrs.get("standard_name") in _STANDARD_NAMES


def _crs(
    mapping: Mapping[str, Any], attrs: Mapping[str, Any], x: Coordinate | None
) -> tuple[str | None, list[str]]:
    """The coordinate system as WKT, and notices."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    own = attrs.get("_CRS")  # GDAL's way in zarr
    wkt = mapping.get("crs_wkt") or mapping.get(_MAPPING)
    wkt = wkt or (own.get("wkt") if isinstance(own, dict) else None)
    try:
        if wkt and CRS.from_wkt(wkt):
            return wkt, []
        factor = (x and _unit_factor(x.attrs, CRS.from_cf(dict(mapping)))) or 1
        origin = {key: mapping[key] * factor for key in _FALSE_ORIGIN if mapping.get(key)}
        notice = "its false origin is read in the coordinates' unit, as CF says; GDAL takes metres"
        return CRS.from_cf({**mapping, **origin}).to_wkt(), [notice] * bool(origin and factor != 1)
    except (CRSError, LookupError, TypeError, ValueError):
        return None, []


def _factors(
    lines: Mapping[str, Coordinate], wkt: str | None
) -> tuple[dict[str, float], list[str]]:
    """What takes each coordinate to the coordinate system's unit, and notices."""
    from pyproj import CRS

    factors, notices = dict.fromkeys(lines, 1.0), []
    for dim, line in lines.items() if wkt else ():
        if factor := _unit_factor(line.attrs, crs := CRS(wkt)):
            factors[dim] = factor
        else:
            notices.append(
                f"the unit '{line.attrs.get('units')}' of coordinate '{dim}' is unknown or does "
                f"not suit its coordinate system, and is taken as '{crs.axis_info[0].unit_name}'; "
                "check where the output lies"
            )
    return factors, notices


def _transform(
    mapping: Mapping[str, Any], lines: Sequence[tuple[Coordinate, float]]
) -> tuple[float, ...] | None:
    """The stated transform, if the coordinates agree with it, or else that of the coordinates."""
    try:
        stated = tuple(map(float, str(mapping.get("GeoTransform")).split()))
    except ValueError:
        stated = ()
    if len(lines) < 2:
        return stated if len(stated) == 6 else None
    left, wide, _, top, _, tall = stated if len(stated) == 6 else (0.0,) * 6
    across, down = _line(*lines[0], left, wide), _line(*lines[1], top, tall)
    return (*across, 0.0, down[0], 0.0, down[1]) if across and down else None


def _line(
    coordinate: Coordinate, factor: float, start: float, step: float
) -> tuple[float, float] | None:
    """The first edge and the step of evenly spaced centres: the given ones, if they fit."""
    stored, attrs = coordinate.values, coordinate.attrs
    if stored.ndim != 1 or stored.dtype.kind not in "uif":
        return None
    scale = attrs.get("scale_factor", 1)
    values = (stored.astype(float) * scale + attrs.get("add_offset", 0)) * factor
    own = float(values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else step
    rounding = float(np.spacing(abs(stored).max())) if stored.dtype.kind == "f" else 0.0
    for edge, size in ((start, step), (float(values[0]) - own / 2, own)):
        error = abs(edge + size * (np.arange(len(values)) + 0.5) - values).max()
        if size and error <= _EVEN * abs(size) + rounding * abs(scale) * factor:
            return edge, size
    return None


# --- The units of CF's coordinates, in terms of those of a coordinate system ---

_DEGREES = r"degrees?( ?(e|n|east|north))?|deg"


def _unit_factor(attrs: Mapping[str, Any], crs: Any) -> float | None:
    """What takes a coordinate to the unit of a pyproj ``CRS``. None if that is not known."""
    angular = str(attrs.get("standard_name")).endswith("_angular_coordinate")
    if not crs.axis_info or not (written := attrs.get("units") or "radian" * angular):
        return 1.0
    size, kind = _measure(str(written))
    if kind == "angular" and (height := _satellite_height(crs)):
        size, kind = size * height, "linear"
    if kind != ("angular" if crs.is_geographic else "linear"):
        return None
    ratio: float = size / crs.axis_info[0].unit_conversion_factor
    if isclose(ratio, 1):
        return 1.0
    # Writers label coordinates in any other unit of length as metres, so GDAL ignores that label.
    return None if (size, kind) == (1, "linear") else ratio


def _measure(written: str) -> tuple[float, str | None]:
    """The size, in metres or radians, and the kind of a unit such as ``km`` or ``100 meters``."""
    from pyproj.database import get_units_map

    text = written.strip().lower().replace("_", " ").replace("meter", "metre")
    multiple = re.match(r"(\d*\.?\d+(e[-+]?\d+)?) *", text)
    count, name = (float(multiple[1]), text[multiple.end() :]) if multiple else (1.0, text)
    name = "degree" if re.fullmatch(_DEGREES, name) else name.replace("feet", "foot")
    for unit in get_units_map().values():
        if name in (unit.proj_short_name, unit.name.lower(), f"{unit.name.lower()}s"):
            return count * unit.conv_factor, unit.category
    return count, None


def _satellite_height(crs: Any) -> float | None:
    """A geostationary projection's coordinates are its scan angles times this, in metres."""
    conversion = (crs.source_crs if crs.is_bound else crs).coordinate_operation
    parameters = conversion.params if conversion else ()
    heights = (p for p in parameters if p.name.lower() == "satellite height")
    return next((p.value * p.unit_conversion_factor for p in heights), None)
