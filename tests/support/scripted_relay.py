"""A UDP relay on loopback whose faults are written by the test."""

import random
import select
import socket
import threading
from contextlib import suppress

from support.processes import LOOPBACK


def unchanged(datagram):
    return [datagram]


def lossy(loss, seed):
    generator = random.Random(seed)
    return lambda datagram: [] if generator.random() < loss else [datagram]


class ScriptedRelay:
    """Hands each datagram to `forward` or `back`, and sends on the list of datagrams that comes out.

    `frames` and `acks` hold all that has arrived from the sender and from the receiver, the current datagram included.
    The scripts run on the relay's thread.
    """

    def __init__(self, receiver_port, *, forward=unchanged, back=unchanged):
        self.receiver_port = receiver_port
        self.forward = forward
        self.back = back
        self.frames = []
        self.acks = []
        self._near = _open_socket()
        self._far = _open_socket()
        self._sender = None
        self._stopped = False
        self._thread = threading.Thread(target=self._relay)
        self.address = f"{LOOPBACK}:{self._near.getsockname()[1]}"

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopped = True
        self._thread.join()
        self._near.close()
        self._far.close()

    def change_source_port(self):
        """As a NAT does: the old port is gone. Call it from a script."""
        old, self._far = self._far, _open_socket()
        old.close()

    def inject(self, datagram):
        self._far.sendto(datagram, (LOOPBACK, self.receiver_port))

    def _relay(self):
        while not self._stopped:
            ready, _, _ = select.select([self._near, self._far], [], [], 0.02)
            # Windows reports a closed port on the next read.
            with suppress(ConnectionError):
                if self._far in ready:
                    self.acks.append(self._far.recv(65536))
                    for datagram in self.back(self.acks[-1]):
                        self._near.sendto(datagram, self._sender)
                if self._near in ready:
                    frame, self._sender = self._near.recvfrom(65536)
                    self.frames.append(frame)
                    for datagram in self.forward(frame):
                        self.inject(datagram)


def _open_socket():
    opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    opened.bind((LOOPBACK, 0))
    return opened
