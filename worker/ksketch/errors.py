"""The errors that ksketch shows to users."""


class KsketchError(Exception):
    """A problem the user can fix. The message names the cause and the fix, and is shown with no traceback."""
