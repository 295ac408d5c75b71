"""``python -m relax`` is the ``relax`` command."""

from relax.cli.main import main

main()
