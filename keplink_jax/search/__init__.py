"""Host-side drivers: which tracklets to try together, and what to keep."""
