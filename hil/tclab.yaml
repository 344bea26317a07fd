# Heater 1 of a Temperature Control Lab, through tclab_bridge.py.
version: 1
period: 1 s
opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  namespace: urn:lambdaloop:tclab
  security: none                  # the bridge listens on loopback only
loops:
  T1:
    # From the emulator's equations. A board differs: fit its own model to a step test.
    model: {gain: 0.5994, lags: [140, 20, 14.29], leads: [16.67]}
    pid: {action: reverse, kc: 6, ti: 140}
    setpoint: 40
    pv: {range: [0, 100], unit: degC, tag: T1}
    out: {range: [0, 100], unit: "%", tag: Q1, safe: 0}
    handshake: none               # the bridge has the watchdog
    plant: {start: {pv: 21, out: 0}, noise: 0.043, quantisation: 0.3223}
