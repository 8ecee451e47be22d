# `make hooks` installs this. It calls the Makefile, so the checks and their versions are those of CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, import-linter and mypy
        entry: make lint
        language: system
        files: \.py$|^pyproject\.toml$|^\.importlinter$
        pass_filenames: false
