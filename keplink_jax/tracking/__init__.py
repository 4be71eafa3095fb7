"""From records to tracklets: grouping, attributables, and the table that later steps read."""
