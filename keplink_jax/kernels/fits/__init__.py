"""Least squares, from one tracklet up: what the paper leaves open about noise.

one tracklet               tracklet.py
two attributables          conic.py, chord.py
three or four              arcs.py
any number of detections   corrections.py; and splits.py, the odds that they are one object
with derivatives           differentiable/
"""
