# Every later release must open this file unchanged. Add samples; never edit one.
version: 1
period: 0.1                       # any time may carry a unit: 100 ms, 2.5 min
opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  namespace: urn:example:dcs
  security: none
loops:
  TIC101:
    model: {gain: 1.0, lags: [10], delay: 3}
    tuning: {rule: auto, ms: 1.6}
    pid:
      form: isa
      action: reverse
      kc: 0.2982
      ti: 1.5
      td: 0.5
      filter: {num: [1, 10], den: [1, 0.6055, 0.3028]}
    setpoint: 55
    pv: {range: [0, 100], unit: degC, tag: Loop0.PV}
    out: {range: [0, 100], rate: 20, tag: Loop0.OUT}
    handshake: none
    plant: {gain: 1.1, lags: [10], delay: 3.5, start: {pv: 50, out: 50}}
scenarios:
  step-then-load:
    duration: 100
    events:
      - {at: 0, loop: TIC101, setpoint: 55}
      - {at: 50, loop: TIC101, load: -5}
    expect:
      TIC101: {iae: {max: 60}, overshoot: {max: 0.2}}
