"""From a first orbit to a whole linkage: n-body fits, forecasts and lone detections."""
