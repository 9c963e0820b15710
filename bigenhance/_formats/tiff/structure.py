"""Which of a TIFF's directories are the image, by their flags and by tifffile's series."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, BinaryIO

import numpy as np
import tifffile

from bigenhance._errors import InputError
from bigenhance._formats import ifd
from bigenhance._formats.base import Inventory, Samples
from bigenhance._formats.faults import cut_short, raise_unless_damage, unsupported_mosaic
from bigenhance._formats.ifd import Flavour
from bigenhance._formats.tiff import hyperstacks
from bigenhance._formats.tiff.colours import MASK, MOSAIC
from bigenhance._formats.tiff.pages import Page, interpret, refusal

PAGE_FLAG, REDUCED_FLAG, MASK_FLAG = 2, 1, 4  # of the subfile type
# The layout's fields that hold one integer, those that hold several, and the integers' types.
_ONE_NUMBER = {254, 255, 256, 257, 259, 262, 266, 277, 278, 284, 292, 317, 322, 323, 32997, 32998}
_NUMBERS = {258, 273, 279, 320, 324, 325, 338, 339, 530}
_INTEGERS = {ifd.SHORT, ifd.LONG, ifd.LONG8}
# Conventions that say what each directory is. tifffile's other series only group equal pages.
_CONVENTIONS = {"ome", "imagej", "stk", "fluoview", "sis", "nih"}
_CONVENTIONS |= {"svs", "scn", "qpi", "ndpi", "bif", "philips"}
_DEEPEST = 4  # SubIFDs within SubIFDs
# Beside a picture of over 16 Mpx, an unmarked one of under a 64th of its area is no page.
_LARGE, _SLIGHT = 2**24, 64
_THUMBNAIL = 16  # nor is one of under a 16th, of any size, if its samples differ too


@dataclass(eq=False)
class Directory:
    name: str  # as "page 2", or "page 2.1" for its first SubIFD
    stored: Any  # a ``tifffile.TiffPage``
    parent: "Directory | None"
    # The directories that are stored with this picture: its levels and its mask, among others.
    followers: "list[Directory]" = field(default_factory=list)

    @property
    def area(self) -> int:
        return self.stored.imagelength * self.stored.imagewidth

    @property
    def is_picture(self) -> bool:
        return not self.stored.subfiletype & ~PAGE_FLAG and self.stored.photometric != MASK

    @property
    def is_mask(self) -> bool:
        """Scanners flag infrared as a mask too, but store it as ordinary grey."""
        page = self.stored
        two_valued = page.photometric == MASK or (page.is_mask and page.bitspersample == 1)
        return two_valued and page.samplesperpixel == 1

    def reduces(self, other: "Directory") -> bool:
        """Whether it could be a level of ``other``. A slide's label differs in aspect."""
        (tall, wide, *form), (height, width, *wanted) = (
            (page.imagelength, page.imagewidth, page.samplesperpixel, page.dtype)
            for page in (self.stored, other.stored)
        )
        in_proportion = abs(tall * width - wide * height) <= max(height, width)
        return form == wanted and in_proportion and 0 < self.area < other.area


@dataclass(frozen=True)
class Plane:
    directory: Directory
    page: Page
    described_by: Directory  # whose tags it has


@dataclass
class Structure:
    planes: list[Plane]
    masks: dict[int, Directory]  # by index in ``planes``
    leading: dict[str, int]  # the dimensions that hold separate images
    order: Samples  # the index in ``planes`` for each frame and group of channels
    series: Any  # tifffile's, if a convention describes the planes
    found: Inventory[Directory]
    notices: list[str]


def find_structure(tiff: Any, wanted: str | None) -> Structure:
    """Choose the planes to read. ``wanted`` is the name of one directory, or of its series."""
    notices: list[str] = []
    every = list(_directories(tiff, notices))
    chain_ends = not notices
    if wanted is None and any(one.stored.photometric == MOSAIC for one in every):
        raise unsupported_mosaic()
    found = Inventory[Directory]("these images are not read: {}; input.variable picks one by name")
    for one in every:
        found.add(one, one, f"'{one.name}' ({one.stored.imagewidth} x {one.stored.imagelength})")
    by_offset = {one.stored.offset: one for one in every}
    pictures = _pictures(every)
    if wanted is not None:
        pictures = [one for one in every if one.name == wanted]
        if not pictures:
            raise InputError(f"input.variable is '{wanted}', which names no page, as 'page 1' does")

    series = _series(tiff, pictures, by_offset)
    if not series and tiff.is_ome:
        notices.append("its OME-XML is unusable or describes other files, so pages are frames")
    described = bool(series) and series[0][0].kind != "shaped"
    if described and (wanted is None or any(run[0].directory in pictures for _, run in series)):
        series = _chosen_series(series, pictures if wanted else None)
        planes = [plane for _, run in series for plane in run]
        for levels in (one.levels[1:] for one, _ in series):
            found.take_all(*(by_offset.get(p.offset) for level in levels for p in level if p))
    else:
        series = [] if described else [s for s in series if s[1][0].directory in pictures]
        planes = _compatible(_planes(pictures, [run for _, run in series]))
        series = series if [len(run) for _, run in series] == [len(planes)] else []
    if wanted is None and (promised := _declared_planes(tiff)) > max(len(every), len(planes)):
        lack = f"it has {len(planes):,} of the {promised:,} planes that its description lists"
        first = tiff.pages.first
        surplus = tiff.filehandle.size - first.dataoffsets[0] - len(every) * first.nbytes
        if not chain_ends or (first.is_contiguous and surplus > len(every) * first.nbytes):
            raise cut_short(lack)
        notices.append(lack)  # programs copy the description when they take pages out

    found.take_all(*(plane.directory for plane in planes))
    leading, order = hyperstacks.arrange([one for one, _ in series], len(planes), planes[0].page)
    _assign_followers(every, planes)
    forms = {plane.page.image: plane.directory for plane in planes}.values()
    copies = (one for one in every if one.stored.is_reduced and any(map(one.reduces, forms)))
    found.take_all(*(one for one in copies if not one.is_mask))
    masks = _masks(planes) if order.shape[1] == len(forms) == 1 else {}
    first = series[0][0] if series else None
    return Structure(planes, masks, leading, order, first, found, notices)


@contextmanager
def naming_malformed_fields(file: BinaryIO, offset: int | None = None) -> Iterator[None]:
    """Name a malformed field, from a directory on, if that explains a ``TypeError``.

    tifffile takes the types of the layout's fields on trust.
    """
    try:
        yield
    except TypeError:
        file.seek(0)
        flavour, first = Flavour.of(file.read(16))
        at, seen = offset or first, {0}
        while at not in seen:
            seen.add(at)
            fields, at = flavour.entries(file, at)
            for code, load in fields:
                if code in _ONE_NUMBER or code in _NUMBERS:
                    field = load()
                    count = len(field.values) if field.kind in _INTEGERS else 0
                    if count == 0 or (count > 1 and code in _ONE_NUMBER):
                        raise ValueError(f"field {code} has the wrong type or count") from None
        raise


def _directories(tiff: Any, notices: list[str]) -> Iterator[Directory]:
    """Every directory once, in order: each page, then its SubIFDs."""
    flavour, seen = Flavour(tiff.byteorder, tiff.is_bigtiff), {0}

    def chain(offsets: Sequence[int], parent: Directory | None, depth: int) -> Iterator[Directory]:
        queue, count = list(offsets), 0
        for offset in queue:
            if offset in seen and (parent or not offset):
                continue
            name = f"{parent.name}.{count + 1}" if parent else f"page {count + 1}"
            try:
                if offset in seen or not 8 <= offset < tiff.filehandle.size:
                    raise ValueError
                queue.append(flavour.entries(tiff.filehandle, offset)[1])
                tiff.filehandle.seek(offset)
                with naming_malformed_fields(tiff.filehandle, offset):
                    stored = tifffile.TiffPage(tiff, count)
            except Exception as error:
                raise_unless_damage(error, tiff.filename)
                if len(seen) == 1:
                    raise cut_short("the header of page 1 is missing") from None
                notices.append(
                    f"the link to {name} leads nowhere; if the file was cut short, images are lost"
                )
                continue
            if tiff.is_ndpi and count + 1 < len(tiff.pages):  # its links are longer than TIFF's
                queue[-1] = tiff.pages[count + 1].offset
            seen.add(offset)
            count += 1
            yield (one := Directory(name, stored, parent))
            if depth < _DEEPEST:
                yield from chain(stored.subifds or (), one, depth + 1)

    if not tiff.pages:
        raise cut_short("the header of page 1 is missing")
    return chain([tiff.pages.first.offset], None, 0)


def _pictures(every: list[Directory]) -> list[Directory]:
    """The largest picture of each page and its SubIFDs, unless it is a level of the one before."""
    families: list[list[Directory]] = []
    for one in every:
        if one.parent is None:
            families.append([])
        if one.is_picture:
            families[-1].append(one)
    pictures: list[Directory] = []
    for one in (max(family, key=lambda one: one.area) for family in families if family):
        # Some writers do not flag the levels of a tiled pyramid.
        unmarked = pictures and one.stored.is_tiled and not one.stored.subfiletype
        if not (unmarked and one.reduces(pictures[-1]) and 2 * one.area <= pictures[-1].area):
            pictures.append(one)
    return pictures or [max(every, key=lambda one: (not one.is_mask, one.area))]


def _series(
    tiff: Any, pictures: list[Directory], by_offset: dict[int, Directory]
) -> list[tuple[Any, list[Plane]]]:
    """Each series that the file's metadata describes and that can be read, with its planes."""
    shapes = [one.stored.shaped_description for one in pictures]
    # tifffile takes quadratic time over many pages that each describe only themselves.
    stacked = any(shapes) and not (all(shapes) and len(shapes) > 100)
    if not (stacked or any(getattr(tiff, f"is_{name}") for name in _CONVENTIONS)):
        return []
    found = []
    with suppress(LookupError, AttributeError, TypeError, RuntimeError, tifffile.TiffFileError):
        for series in tiff.series:
            first = by_offset[series.keyframe.offset]
            if series.kind in ("generic", "uniform") or refusal(first.stored):
                continue
            count = series.size // first.stored.size
            if series.is_truncated or count > len(by_offset):
                found.append((series, _one_header_stack(first, count)))
            else:
                run = [by_offset[page.offset] for page in series]
                found.append((series, [Plane(one, interpret(one.stored), first) for one in run]))
        return found
    return []


def _declared_planes(tiff: Any) -> int:
    """How many planes ImageJ's or tifffile's description of the first page lists."""
    first = tiff.pages.first
    if tiff.is_imagej:
        return tiff.imagej_metadata.get("images", 1)
    shape = re.search(r'"shape": \[([\d, ]+)\]', first.shaped_description or "")
    return prod(map(int, shape[1].split(","))) // max(first.size, 1) if shape else 1


def _one_header_stack(first: Directory, count: int) -> list[Plane]:
    page, stored = interpret(first.stored), first.stored
    whole = stored.dataoffsets[0] + count * stored.nbytes <= stored.parent.filehandle.size
    if not (stored.is_contiguous and whole) or stored.parent.is_ome:
        raise LookupError("the planes are not all there")
    return [Plane(first, replace(page, shift=n * stored.nbytes), first) for n in range(count)]


def _chosen_series(
    series: list[tuple[Any, list[Plane]]], wanted: list[Directory] | None
) -> list[tuple[Any, list[Plane]]]:
    """The wanted series, or else the largest and those with the same shape and meaning."""
    if wanted:
        return [one for one in series if one[1][0].directory in wanted]

    def meaning(one: Any) -> tuple[Any, ...]:
        tags = hyperstacks.read_tags(one)[0]
        return one.shape, one.axes, one.dtype, tags.get("calibration"), tags.get("channels")

    main, _ = max(series, key=lambda one: (one[1][0].directory.area, len(one[1])))
    return [
        one for one in series if one[0].shape == main.shape and meaning(one[0]) == meaning(main)
    ]


def _planes(pictures: list[Directory], stacks: list[list[Plane]]) -> list[Plane]:
    """The planes of the pictures, with each stack in place of the pages that it covers."""
    main = max(pictures, key=lambda one: one.area)
    starts = {run[0].directory: run for run in stacks}
    covered = {plane.page.segments.offsets[0] + plane.page.shift for run in stacks for plane in run}
    planes = []
    for one in pictures:
        if one in starts:
            planes += starts[one]
        elif covered.isdisjoint(one.stored.dataoffsets[:1]) and (
            one is main or not refusal(one.stored)
        ):
            planes.append(Plane(one, interpret(one.stored), one))
    return planes


def _compatible(planes: list[Plane]) -> list[Plane]:
    """The planes that can share frames with the largest."""
    largest = max(planes, key=lambda plane: plane.directory.area)
    main = largest.page

    def fits(plane: Plane) -> bool:
        page, area = plane.page, plane.directory.area
        slight = max(_LARGE, area * _SLIGHT) < prod(main.image)
        if slight and not plane.directory.stored.subfiletype:
            return False
        if (page.extras, page.nodata) != (main.extras, main.nodata):
            return False
        whole = page.dtype.kind == main.dtype.kind == "u"
        if (page.channels, page.dtype, page.bits) == (main.channels, main.dtype, main.bits):
            return whole or page.image == main.image or main.alpha[0] is None
        plain = {page.channels, main.channels} <= {1, 3} and not main.extras and main.nodata is None
        if area * _THUMBNAIL < prod(main.image) and not plane.directory.stored.subfiletype:
            return False
        return whole and plain and max(page.white, main.white) <= np.iinfo(np.uint16).max

    return list(filter(fits, planes))


def _assign_followers(every: list[Directory], planes: list[Plane]) -> None:
    """Give each picture the directories that come before the next one."""
    owners, owner = {plane.directory for plane in planes}, None
    for one in every:
        if one in owners:
            owner = one
        elif owner and one.is_picture and not one.parent and not one.reduces(owner):
            owner = owner if len(owners) == 1 else None
        elif owner:
            owner.followers.append(one)
    # Levels may also come after all the frames, where their frame is unknown.
    if not all(one.followers for one in owners):
        last = planes[-1].directory
        last.followers = [one for one in last.followers if one.is_mask][:1]


def _masks(planes: list[Plane]) -> dict[int, Directory]:
    return {
        index: one
        for index, plane in enumerate(planes)
        for one in reversed(plane.directory.followers)
        if one.is_mask and one.stored.shape == plane.page.image and not refusal(one.stored)
    }
