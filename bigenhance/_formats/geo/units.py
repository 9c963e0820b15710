"""The units of CF's coordinates, in terms of those of a coordinate system."""

import re
from collections.abc import Mapping
from math import isclose
from typing import Any

_DEGREES = r"degrees?( ?(e|n|east|north))?|deg"


def factor(attrs: Mapping[str, Any], crs: Any) -> float | None:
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
