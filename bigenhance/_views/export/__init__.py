"""``export``: a run's grade as LUTs or a CDL."""

from bigenhance._views.export.command import write_grade

__all__ = ["write_grade"]
