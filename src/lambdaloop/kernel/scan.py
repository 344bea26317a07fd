"""One scan: a function of the inputs, the commands and the state. It reads no clock and does no
I/O, so simulation, production and replay give the same bits."""

import math
from typing import Any

import numpy as np

from lambdaloop.kernel import strategies
from lambdaloop.kernel.codes import Op
from lambdaloop.kernel.image import INPUT, OUTPUT
from lambdaloop.kernel.jit import entry
from lambdaloop.kernel.law import UNSEEDED, adopt, plan_approach, step_lanes, usable
from lambdaloop.kernel.modes import choose, publish, take_output
from lambdaloop.kernel.native import address_of, record_at
from lambdaloop.kernel.ports import read_back, shake_hands
from lambdaloop.kernel.signals import judge
from lambdaloop.kernel.state import LOCAL, LOOP, SETTINGS, Scan
from lambdaloop.kernel.tiles import LANES, locate, offset_of, record_type

COMMAND = record_type(op=int, lane=int, place=int, value=float)
_CELL = record_type(value=float)
_SETTING_OFFSETS = np.array([offset_of(LOOP, name) for name in SETTINGS])
_TILE_BYTES = LOOP.itemsize


@entry
def scan_once(scan: Scan, inputs: int, outputs: int, age: float, missed: int) -> None:
    """`inputs` and `outputs` are the addresses of frames, and `age` is that of the inputs."""
    head, scans = scan.head[0], 1.0 + missed
    for t in range(len(scan.loops)):
        loop, lanes = scan.loops[t], scan.shapes[t].lanes
        given, result = record_at(inputs, t, INPUT), record_at(outputs, t, OUTPUT)
        # No read is made for the last scan, so its age tells nothing of a signal.
        judge(loop, given, lanes, 0.0 if head.stopping else age, scans, head.period)
        read_back(loop, given, lanes, age, missed * head.period)
        if scan.shapes[t].has_handshake:
            shake_hands(loop, given, result, lanes, age, scans * head.period, head)
        if t < head.plain_tiles:
            choose(loop, 0, lanes, scans, head)
            step_lanes(loop, 0, lanes)
            take_output(loop, 0, lanes)
            publish(loop, given, result, lanes)
    for i in range(len(scan.strategies) - 1, -1, -1):
        strategies.listen(scan, i)
    for i in range(len(scan.strategies)):
        strategies.run(scan, i, scans)
    for t in range(head.plain_tiles, len(scan.loops)):
        given, result = record_at(inputs, t, INPUT), record_at(outputs, t, OUTPUT)
        publish(scan.loops[t], given, result, scan.shapes[t].lanes)


@entry
def obey(scan: Scan, commands: Any, count: int) -> None:
    """Carry out the COMMANDs at this address, between two scans."""
    head = scan.head[0]
    for i in range(count):
        command = record_at(commands, i, COMMAND)
        op, place, value = command.op, command.place, command.value
        loop, j = locate(scan.loops, command.lane)
        if op == Op.SETPOINT:
            loop.target[j], loop.ramp_step[j], loop.remote[j] = value, math.inf, False
        elif op == Op.RAMP:
            loop.ramp_step[j] = abs(loop.target[j] - loop.working_sp[j]) * head.period / value
        elif op == Op.MANUAL or op == Op.AUTO:
            loop.manual[j] = op == Op.MANUAL
        elif op == Op.CASCADE:
            loop.manual[j], loop.ramp_step[j] = False, math.inf
            if loop.sp_source[j] != LOCAL and not loop.remote[j]:
                loop.remote[j], loop.idle[j] = True, UNSEEDED  # a ratio or a tag may be far off
        elif op == Op.OUT:
            loop.manual_out[j] = value
        elif op == Op.SETTING:
            tile = address_of(scan.loops) + command.lane // LANES * _TILE_BYTES
            record_at(tile + _SETTING_OFFSETS[place], j, _CELL).value = value
            plan_approach(loop, j)
        elif op == Op.COEFFICIENT:
            head.staged[place] = value
        elif op == Op.ADOPT:
            adopt(loop, j, head.staged, place != 0)
        elif op == Op.NUMBER:
            scan.numbers[place] = value
        elif op == Op.RESEED:
            if not place or loop.limited[j] or usable(loop.applied[j]):
                loop.idle[j] = UNSEEDED
        elif op == Op.STOP:
            head.stopping = True
