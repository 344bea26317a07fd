// The DCS's half of the handshake, for one loop. It shares no code with lambdaloop's rig.
"use strict";

const SHED = { operator: 1, beat: 2, notReady: 3, value: 4, otherGateway: 5, late: 7 };
const MATCH = 0.5; // 0.5% of a span of 100
const CIRCLE = 32767;
const next = (counter) => (counter % CIRCLE) + 1;
const ahead = (a, b) => a !== b && (a - b + CIRCLE) % CIRCLE < CIRCLE / 2;

const TAGS = {
  APPLIED: "Float", LIMITED: "Int16", REQUEST: "Boolean", INIT_ID: "Int16", GRANTED: "Boolean",
  DCS_BEAT: "Int16", BEAT_ECHO: "Int16", SHED_REASON: "Int16",
  VALUE: "Float", READY: "Boolean", INIT_ACK: "Int16", RUN_ID: "Int16", EDGE_BEAT: "Int16",
};

// The target is the block's output. It sheds to manual, so the output then stays where it is.
// It has no interlock and no rate limit.
class Dcs {
  constructor(tag, { timeout, low = 0, high = 100 }) {
    Object.assign(this, { tag, timeout, low, high });
    this.mark = 0;
    this.markMoved = -Infinity;
    this.runSeen = 0;
    this.requestedAt = null;
  }

  scan(now, output) {
    const get = (name) => this.tag(name).value;
    const set = (name, value) => (this.tag(name).value = value);
    const shed = (reason) => {
      set("GRANTED", false);
      set("REQUEST", false);
      set("SHED_REASON", reason);
      this.requestedAt = null;
    };

    const beat = get("EDGE_BEAT");
    const changed = beat !== get("BEAT_ECHO");
    const isAlive = () => now - this.markMoved < this.timeout;
    set("DCS_BEAT", next(get("DCS_BEAT")));
    set("BEAT_ECHO", beat);
    if (get("RUN_ID") !== this.runSeen) {
      this.runSeen = get("RUN_ID");
      this.mark = beat;
      this.markMoved = -Infinity;
    } else if (isAlive() ? ahead(beat, this.mark) : changed) {
      this.mark = beat;
      this.markMoved = now;
    }
    const alive = isAlive();
    const value = get("VALUE");

    if (get("GRANTED")) {
      if (!get("REQUEST")) shed(SHED.operator);
      else if (get("RUN_ID") !== this.runGranted) shed(SHED.otherGateway);
      else if (!alive) shed(SHED.beat);
      else if (!get("READY")) shed(SHED.notReady);
      else if (!Number.isFinite(value)) shed(SHED.value);
      else if (beat === this.mark) output = Math.min(Math.max(value, this.low), this.high);
    } else if (!get("REQUEST")) {
      this.requestedAt = null;
    } else if (this.requestedAt === null) {
      this.requestedAt = now;
      set("INIT_ID", next(get("INIT_ID")));
      set("SHED_REASON", 0);
    } else if (now - this.requestedAt > 2 * this.timeout) {
      shed(SHED.late);
    } else if (
      alive && get("READY") && get("INIT_ACK") === get("INIT_ID") && Math.abs(value - output) <= MATCH
    ) {
      set("GRANTED", true);
      this.runGranted = get("RUN_ID");
    }
    set("APPLIED", output);
    set("LIMITED", (output <= this.low ? 1 : 0) + (output >= this.high ? 2 : 0));
    return output;
  }
}

module.exports = { Dcs, TAGS };
