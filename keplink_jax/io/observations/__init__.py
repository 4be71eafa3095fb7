"""The formats that hold detections. Each reader gives `Records`, or a table of named columns."""
