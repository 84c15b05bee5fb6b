"""The one error that the `evencell` command shows without a traceback."""


class UserError(Exception):
    """Something the user can mend. The message names the cause and, where it can, the remedy."""
