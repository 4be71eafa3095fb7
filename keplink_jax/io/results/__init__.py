"""What a run writes: its tables, its report and its files for the Minor Planet Center."""
