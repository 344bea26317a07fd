"""What a process takes of a Linux machine."""

import os
from pathlib import Path


def megabytes(pid):
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def descriptors(pid):
    return len([*Path(f"/proc/{pid}/fd").iterdir()])


def threads(pid):
    return len([*Path(f"/proc/{pid}/task").iterdir()])


def processor_seconds(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
