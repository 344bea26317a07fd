"""A recorded run over OPC UA, with and without 20 HTTP clients: are scans or reads lost?

python -m benchmarks.web [SECONDS_A_ROUND]
"""

import http.client
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

import httpx
import numpy as np
import yaml
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.measure import report
from tests.peers.node_opcua import NAMESPACE, node_server
from tests.support import LAMBDALOOP, free_port, process, wait_for

ROUNDS = 3
POLLED = ["/api/loops"] * 10 + ["/metrics", "/api/history/L0", "/api/loops/L1", "/health"]
STALLED = [
    b"GET /api/loops HTTP/1.1\r\nHo",
    b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n" * 500,
] * 3
COUNTED = ("scans", "overruns", "link_late_reads")


def configuration(endpoint, loops):
    def loop(i):
        tags = {"pv": {"tag": f"PV{i}"}, "out": {"tag": f"OUT{i}"}, "handshake": "none"}
        return {"pid": {"kc": 0.1, "ti": 100, "action": "reverse"}, "setpoint": 50.1, **tags}

    opcua = {"endpoint": endpoint, "namespace": NAMESPACE, "security": "none"}
    named = {f"L{i}": loop(i) for i in range(loops)}
    return yaml.safe_dump({"version": 1, "period": 0.1, "opcua": opcua, "loops": named})


@contextmanager
def clients(port, answers):
    """Those that poll never pause. The others stop inside a request, or never read an answer."""
    done = Event()

    def poll(path):
        connection = http.client.HTTPConnection("127.0.0.1", port)
        while not done.is_set():
            connection.request("GET", path)
            response = connection.getresponse()
            answers.append(len(response.read()))
            assert response.status == 200

    with ExitStack() as sockets:
        for request in STALLED:
            sockets.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(request)
        threads = [Thread(target=poll, args=[path]) for path in POLLED]
        for thread in threads:
            thread.start()
        yield
        done.set()
        for thread in threads:
            thread.join()


def counts(port):
    with suppress(httpx.ConnectError):
        text = httpx.get(f"http://127.0.0.1:{port}/metrics", timeout=60).text
        families = text_string_to_metric_families(text.partition("# HELP lambdaloop_loop")[0])
        found = {family.name: family.samples[0].value for family in families}
        return [found[f"lambdaloop_{name}"] for name in COUNTED]


def during(port, seconds):
    before = counts(port)
    time.sleep(seconds)
    return np.subtract(counts(port), before)


def trial(server, loops, seconds, most):
    port, answers, quiet, busy = free_port(), [], 0, 0
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "plant.yaml")).write_text(configuration(server.endpoint, loops))
        options = ["--web", f"127.0.0.1:{port}", "--record", f"{folder}/run.db", "--state", folder]
        command = [*LAMBDALOOP, "run", file, "--write", *options]
        with process(command, stderr=subprocess.DEVNULL) as child:
            wait_for(lambda: child.poll() is not None or (counts(port) or [0])[0] > 30)
            for _ in range(ROUNDS):
                quiet += during(port, seconds)
                with clients(port, answers):
                    busy += during(port, seconds)
    label = f"{loops:,} loops at 100 ms, recorded, 20 clients"
    report(f"{label}: answers", len(answers) / ROUNDS / seconds, unit="a second")
    return [
        report(
            f"{label}: {what} lost",
            busy[i],
            at_most=most,
            note=f"of {busy[0]:.0f}; {quiet[i]:.0f} of {quiet[0]:.0f} with no client",
        )
        for i, what in ((1, "scans"), (2, "reads"))
    ]


def main():
    seconds = float(sys.argv[1]) if sys.argv[1:] else 10
    with node_server() as server:
        server.start()
        server.add(**{f"{kind}{i}": 50 for kind in ("PV", "OUT") for i in range(1000)})
        met = [*trial(server, 100, seconds, most=0), *trial(server, 1000, seconds, most=None)]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
