"""How a command fails as a whole. For one file, see io/source.py."""


class UsageError(Exception):
    """The command as a whole cannot run."""
