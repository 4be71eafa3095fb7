"""Adding a night to an archive. `adding.py` has the steps."""
