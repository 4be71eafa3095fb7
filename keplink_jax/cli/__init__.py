"""The `keplink` command: parse, call, print."""
