"""Files in and out, one format to a module."""
