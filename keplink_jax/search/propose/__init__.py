"""The two sweeps, which propose seeds: pairs, then triplets, then quadruplets."""
