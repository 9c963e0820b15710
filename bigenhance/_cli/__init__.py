"""The ``bigenhance`` command."""
