"""The errors and warnings that users are meant to read."""


class InputError(ValueError):
    """A request that cannot be met; the message names the cause."""


class ArqpWarning(UserWarning):
    """Something that changes how a result should be read."""
