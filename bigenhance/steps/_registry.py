"""Every step by name: those built in, and those that other packages ship."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from types import MappingProxyType

from bigenhance._errors import InputError
from bigenhance.steps._ace.step import Ace
from bigenhance.steps._color_balance import ColorBalance
from bigenhance.steps._deflicker import Deflicker
from bigenhance.steps._equalize import Equalize
from bigenhance.steps._flatten.step import Flatten
from bigenhance.steps._grade import Grade
from bigenhance.steps._hue_contrast.step import HueContrast
from bigenhance.steps._lut.step import Lut
from bigenhance.steps._msrcr import Msrcr
from bigenhance.steps._retinex import Retinex
from bigenhance.steps._screened_poisson import ScreenedPoisson
from bigenhance.steps._shared.base import Step
from bigenhance.steps._transfer import Transfer
from bigenhance.steps._unfade.step import Unfade

BUILT_IN: dict[str, type[Step]] = {
    step.name: step
    for step in (
        Ace,
        ScreenedPoisson,
        Retinex,
        Msrcr,
        HueContrast,
        ColorBalance,
        Equalize,
        Transfer,
        Unfade,
        Deflicker,
        Grade,
        Lut,
        Flatten,
    )
}
_GROUP = "bigenhance.steps"
_SECTIONS = {
    "input",
    "steps",
    "shots",
    "temporal",
    "output",
    "cluster",
    "scratch",
}  # reserved by --set
_lent: ContextVar[Mapping[str, type[Step]]] = ContextVar("steps", default=MappingProxyType({}))
_log = logging.getLogger("bigenhance")


class _Steps(Mapping[str, type[Step]]):
    """Steps by name. Another package is imported only when its step is used, or all are listed."""

    def __getitem__(self, name: str) -> type[Step]:
        return BUILT_IN.get(name) or _lent.get().get(name) or _load(name)

    def __contains__(self, name: object) -> bool:
        return name in BUILT_IN or name in _lent.get() or name in _offered()

    def __iter__(self) -> Iterator[str]:
        return iter([*BUILT_IN, *_lent.get(), *filter(_works, _offered())])

    def __len__(self) -> int:
        return len([*iter(self)])

    @contextmanager
    def including(self, steps: Mapping[str, type[Step]]) -> Iterator[None]:
        """Within this, a script's own steps are known by their names too."""
        token = _lent.set(steps)
        try:
            yield
        finally:
            _lent.reset(token)


STEPS = _Steps()


def packages(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """The package and version of each of these steps that another package ships."""
    outside = (name for name in names if name not in BUILT_IN)
    found = {name: _offered()[name][0].dist for name in outside if name in _offered()}
    return {n: {"package": dist.name, "version": dist.version} for n, dist in found.items() if dist}


def is_valid_name(name: str) -> bool:
    return name not in _SECTIONS and bool(re.fullmatch(r"[a-z][a-z0-9_]*", name))


def is_from_a_steps_package(module: str) -> bool:
    roots = {point.module.partition(".")[0] for points in _offered().values() for point in points}
    return module.partition(".")[0] in roots


@cache
def _offered() -> dict[str, list[EntryPoint]]:
    found: dict[str, list[EntryPoint]] = {}
    for point in entry_points(group=_GROUP):
        if point.name in BUILT_IN:
            _log.warning("the step %s is built in, so %s is not used", point.name, point.value)
        else:
            found.setdefault(point.name, []).append(point)
    return found


def _load(name: str) -> type[Step]:
    point, *others = _offered()[name]
    source = f"the step {name}, of the package {point.dist and point.dist.name},"
    if others:
        raise InputError(f"{source} is also offered as {others[0].value}; uninstall one of them")
    if not is_valid_name(name):
        raise InputError(f"{source} needs another name, of small letters, digits and underscores")
    try:
        step = point.load()
    except Exception as error:
        raise InputError(f"{source} cannot be loaded: {type(error).__name__}: {error}") from error
    if not (isinstance(step, type) and issubclass(step, Step) and vars(step).get("name") == name):
        raise InputError(f"{source} must be a bigenhance.steps.Step whose name is {name!r}")
    return step


@cache
def _works(name: str) -> bool:
    """Whether a step loads. A failure is only logged, so that it does not hide the other steps."""
    try:
        _load(name)
    except InputError as error:
        _log.warning("%s", error)
        return False
    return True
