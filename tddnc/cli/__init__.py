"""The commands: units in, progress and plots out."""
