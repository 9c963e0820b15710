"""Seamless colour and contrast restoration for images larger than memory."""

from bigenhance._errors import BigenhanceError, InputError

__all__ = ["BigenhanceError", "InputError"]
