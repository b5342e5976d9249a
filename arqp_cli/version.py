"""The version, apart from the public names so that any layer may read it."""

__version__ = "0.12.0"
