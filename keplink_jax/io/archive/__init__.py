"""The folder in which a survey keeps its nights. docs/formats.md describes what is in it."""
