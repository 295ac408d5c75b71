# The hooks use the tools of the `dev` extra, so that they agree with `.ci/run`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(relax|ucommit)/.*\.py$
        pass_filenames: false
      - id: imports
        name: import contract
        entry: lint-imports
        language: system
        files: ^((relax|ucommit)/.*\.py|setup\.cfg)$
        pass_filenames: false
