"""One Python function for each built-in step, made from its declared keys.

Editors read ``typed_functions.pyi``, which ``make reference`` writes from the same keys.
"""

from collections.abc import Callable
from typing import Any

from bigenhance._api.labelled import enhance_image
from bigenhance._api.signatures import INPUT_KEYS, docstring, signature
from bigenhance._config.pipeline import Input, Output, Pipeline
from bigenhance._config.validate import validate, validate_step
from bigenhance.steps._registry import BUILT_IN
from bigenhance.steps._shared.base import Step


def _function(step: type[Step]) -> Callable[..., Any]:
    def function(image: Any, **keys: Any) -> Any:
        if keys.get("nodata") != keys.get("nodata"):
            del keys["nodata"]  # NaN, which is always missing
        source = validate(Input, {k: keys.pop(k) for k in INPUT_KEYS if k in keys}, step.name)
        output = validate(Output, {"tile": keys.pop("tile")} if "tile" in keys else {}, step.name)
        steps = (validate_step(step.name, keys),)
        return enhance_image(image, Pipeline(input=source, steps=steps, output=output))

    function.__name__ = function.__qualname__ = step.name
    function.__module__, function.__doc__ = "bigenhance", docstring(step)
    vars(function)["__signature__"] = signature(step)
    return function


def __getattr__(name: str) -> Callable[..., Any]:
    if name not in BUILT_IN:
        raise AttributeError(name)
    return _function(BUILT_IN[name])
