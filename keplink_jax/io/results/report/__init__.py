"""One HTML file in which a person vets a run, and chooses what to submit."""
