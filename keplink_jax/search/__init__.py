"""The blind search. `pipeline.py` names its stages in order, and each folder holds some."""
