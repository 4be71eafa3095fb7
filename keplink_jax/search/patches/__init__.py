"""Linking more than fits in memory: the sky in overlapping patches, one after another."""
