"""The user's own variant: its public base class, what it is shown, and how the engine runs it."""
