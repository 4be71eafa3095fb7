"""Synthetic surveys with their truth."""
