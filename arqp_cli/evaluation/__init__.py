"""Every call of a problem's code in one run: made, counted and remembered in one place."""
