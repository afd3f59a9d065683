"""Files and folders as byte streams, and safe, atomic, resumable saving."""
