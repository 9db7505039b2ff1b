"""The ``alpdsn`` command. Nothing in here is a Python interface."""
