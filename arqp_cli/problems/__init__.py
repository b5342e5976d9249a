"""From a name or callables to true values and derivatives."""
