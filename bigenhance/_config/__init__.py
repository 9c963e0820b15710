"""Pipelines and configs: from YAML to validated models, with their schema and hash."""
