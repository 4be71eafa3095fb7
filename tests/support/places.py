"""Folders that several tests need."""

from pathlib import Path

CLONE = Path(__file__).resolve().parents[2]
STORED = CLONE / "tests" / "stored"  # what the releases offered and wrote
