"""``python -m ucommit`` is the ``ucommit`` command."""

from ucommit.cli import main

main()
