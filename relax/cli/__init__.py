"""The ``relax`` command."""
