"""The two ways in which a command fails."""


class UsageError(Exception):
    """The command as a whole cannot run."""


class FileError(Exception):
    """One file cannot be restored; the others go on."""
