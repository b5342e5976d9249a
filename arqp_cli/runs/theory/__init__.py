"""The paper's theory as code: its bounds, its worst case, and an audit of its lemmas."""
