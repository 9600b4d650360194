"""The error that users can cause."""


class InputError(ValueError):
    """Something that the user gave is wrong. The message says where, what was expected and what to do."""
