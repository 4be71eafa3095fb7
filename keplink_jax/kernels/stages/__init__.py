"""What the drivers run on a device. Each stage takes one tile of lanes, and returns a record.

Arguments and results have the lanes on their first axis, which `runtime.tiles` cuts and joins.
"""
