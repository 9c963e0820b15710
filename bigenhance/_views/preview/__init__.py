"""``bigenhance preview``: a quick picture of what a pipeline will do."""

from bigenhance._views.preview.command import write_preview

__all__ = ["write_preview"]
