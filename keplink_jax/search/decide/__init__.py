"""Which linkages to believe: conflicts, chance and probability."""
