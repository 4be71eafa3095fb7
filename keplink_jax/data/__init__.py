"""The tables that every stage reads: detections, tracklets and linkages, each as columns."""
