"""The soak's loops. Every tenth has no handshake."""

import numpy as np

PERIOD, TIMEOUT = 0.1, 5.0
LOW, HIGH, RATE = 38.0, 62.0, 2.0
"""The limits are narrow, so that the loads drive outputs into them."""

_LOOP = """\
  {name}:
    model: {{gain: 1.0, lags: [10], delay: 3}}
    pid: {{action: reverse, kc: {kc:.4f}, ti: 10, td: 0.5, tf: 1}}
    setpoint: 50
    pv: {{range: [0, 100], tag: {name}.PV}}
    out: {{range: [0, 100], limits: [{low}, {high}], rate: {rate}{tag}}}
    handshake: {handshake}
    plant: {{noise: 0.05, dcs: {{limits: [{low}, {high}]}}}}
"""


def names(loops):
    return [f"L{i}" for i in range(loops)]


def is_lent(loops):
    """For each loop, whether it has a handshake."""
    return np.arange(loops) % 10 != 0


def write_file(path, lending, port=1, patience=2, period=PERIOD):
    """`lending` is as `is_lent` gives it, and `patience` is the time that a request may take."""
    text = (
        f"version: 1\nperiod: {period}\nopcua: {{endpoint: 'opc.tcp://127.0.0.1:{port}', "
        f"namespace: 'urn:soak', security: none, timeout: {patience}}}\nloops:\n"
    )
    for i, (name, lent) in enumerate(zip(names(len(lending)), lending, strict=True)):
        text += _LOOP.format(
            name=name,
            kc=1 + i % 50 / 100,
            low=LOW,
            high=HIGH,
            rate=RATE,
            tag="" if lent else f", tag: {name}.OUT",
            handshake=f"{{prefix: {name}., timeout: {TIMEOUT}}}" if lent else "none",
        )
    path.write_text(text)
    return path
