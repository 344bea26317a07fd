# Two loops that a DCS lends to the gateway, quick enough to try the faults in a few minutes:
#   lambdaloop hil hil/handshake.yaml --acceptance
#   lambdaloop hil hil/handshake.yaml --acceptance --loop TIC202
version: 1
period: 100 ms
opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  namespace: urn:example:dcs
  security: none                  # a bench on one machine
loops:
  FIC201:                         # the gateway replaces the DCS's PID
    model: {gain: 1.2, lags: [1.5], delay: 0.4}
    pid: {action: reverse, kc: 1.0, ti: 1.5}
    pv: {range: [0, 120], unit: m3/h, tag: FIC201.PV, bad_after: 2 s}
    out: {range: [0, 100], unit: "%"}
    handshake: {target: output, prefix: FIC201.Edge., timeout: 2 s}
  TIC202:                         # the gateway sets a steam flow, which the DCS controls
    model: {gain: 0.08, lags: [3, 0.5], delay: 1}
    pid: {action: reverse, kc: 12, ti: 3}
    pv: {range: [0, 150], unit: degC, tag: TIC202.PV, bad_after: 2 s}
    out: {range: [0, 800], unit: kg/h}
    handshake: {target: setpoint, prefix: FIC203.Edge., timeout: 2 s}
    plant: {dcs: {reach: [0, 700]}}   # the steam valve is fully open at 700 kg/h
scenarios:
  hand-over:                      # the operator lends the flow, and later takes it back
    duration: 20
    events:
      - {at: 2, loop: FIC201, request: true}
      - {at: 4, loop: FIC201, setpoint: 70}
      - {at: 12, loop: FIC201, request: false}
      - {at: 0, loop: TIC202, setpoint: 80}
    expect:
      TIC202: {overshoot: {max: 0.1}}
