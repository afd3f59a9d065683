"""The one asyncio driver: sockets, timers and worker threads around the protocol core."""
