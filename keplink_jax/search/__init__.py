"""The blind search: which tracklets to try together, and what to keep. Start at sweep.py."""
