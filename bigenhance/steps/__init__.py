"""What a package needs to ship a step of its own. Only the names here are public.

Subclass ``Step``, and list the class under the entry point group ``bigenhance.steps``.
"""

from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Length, Step, in_pixels
from bigenhance.steps._shared.recipe import Image, Later

__all__ = ["Image", "Later", "Length", "Step", "Tile", "Window", "in_pixels"]
