"""Frames, sender, receiver, schemes, link estimation and sealing, free of I/O and clocks."""
