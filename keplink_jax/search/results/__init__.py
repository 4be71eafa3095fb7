"""From the linkages to the tables and the record that users read."""
