"""Forming tracklets from the detections of one night."""
