# `pre-commit install` makes git run these. They use the versions that pyproject.toml pins.
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff
        entry: make lint-style
        language: system
        types_or: [python, toml]
        pass_filenames: false
