"""What the drivers run on a device.

A *tile* is a fixed number of lanes. The search's stages take lists (`lists/buffers.py`), work
through them a tile at a time, and leave new lists on the device for the next stage:

    pair_choice or index/ -> pair_lists -> agreement -> seed_lists -> matches -> n_body
"""
