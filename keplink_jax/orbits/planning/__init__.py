"""What one station should observe on one night. docs/follow-up.md has the formulas."""
