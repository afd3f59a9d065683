"""The public exceptions. Each message is one line that names the cause and, where there is one, the next step."""


class TddncError(Exception):
    """The base of every error that tddnc raises."""


class UsageError(TddncError, ValueError):
    """An argument is impossible, or does not fit another one."""


class LocalError(TddncError):
    """Something failed on this machine: a file, a name look-up, a socket."""


class NoAnswerError(TddncError, TimeoutError):
    """The receiver stayed silent for too long. The transfer may or may not have arrived."""


class RefusedError(TddncError):
    """The peer refused or aborted the transfer."""
