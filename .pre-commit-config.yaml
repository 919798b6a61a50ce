# The tools come from .venv, so that they are the versions that CI runs; see CONTRIBUTING.md.
repos:
  - repo: local
    hooks:
      - {id: format, name: ruff format, entry: .venv/bin/ruff format, language: system, types_or: [python, pyi]}
      - {id: lint, name: ruff check, entry: .venv/bin/ruff check --fix, language: system, types_or: [python, pyi]}
      - {id: mypy, name: mypy, entry: .venv/bin/mypy, language: system, files: ^sionna_ddsp/, pass_filenames: false}
      - {id: imports, name: import layers, entry: .venv/bin/lint-imports, language: system, files: ^sionna_ddsp/, pass_filenames: false}
