"""Time scales, observers, planets and weights: from detections to attributables."""
