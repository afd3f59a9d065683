"""The link model, and a simulator that runs the real endpoints over it in virtual time."""
