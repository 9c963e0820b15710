"""Errors whose message is written for the user."""


class BigenhanceError(Exception):
    """A run failed. The command exits with status 1."""

    __module__ = "bigenhance"


class InputError(BigenhanceError, ValueError):
    """The arguments, pipeline, config or input cannot be used. The command exits with status 2."""

    __module__ = "bigenhance"
