"""What a gateway takes of a Linux machine, and what it says of itself."""

import os
import re
from pathlib import Path


def megabytes(pid):
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def descriptors(pid):
    return len([*Path(f"/proc/{pid}/fd").iterdir()])


def threads(pid):
    return len([*Path(f"/proc/{pid}/task").iterdir()])


def metrics(page):
    """Those of the whole run, without `lambdaloop_`."""
    found = re.findall(r"^lambdaloop_(\w+) (\S+)$", page.get("/metrics").text, re.MULTILINE)
    return {name: float(value) for name, value in found}


def processor_seconds(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
