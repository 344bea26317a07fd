(* The DCS's half of lambdaloop's handshake, for one loop. docs/handshake.md explains it.

   It has not run on a PLC. Its syntax is checked with blark, and its logic in an interpreter.

   Call it on every scan, just before the loop's own block. While USE_TARGET is TRUE, that block
   must take TARGET as its output (or as its setpoint) and keep its own state tracking it.
   Keep the instance out of retentive memory, so that a restart ends any grant. *)
FUNCTION_BLOCK EdgeHandshake
VAR_INPUT
    (* Written by the gateway *)
    VALUE : REAL;
    READY : BOOL;
    INIT_ACK : INT;
    RUN_ID : INT;
    EDGE_BEAT : INT;
    (* From the loop's own block *)
    IN_EFFECT : REAL;           (* its output, or its setpoint, after all of its limits *)
    MEASUREMENT : REAL;
    NO_LOWER : BOOL;            (* a lower target would do nothing, as with a saturated valve *)
    NO_HIGHER : BOOL;
    INTERLOCK : BOOL;
    (* Settings, in the target's units *)
    SPAN : REAL := 100.0;
    LOW_LIMIT : REAL := 0.0;
    HIGH_LIMIT : REAL := 100.0;
    MAX_MOVE : REAL := 1.0E30;  (* in one scan *)
    TIME_OUT : TIME := T#5S;    (* the same as the gateway's *)
END_VAR
VAR_IN_OUT
    REQUEST : BOOL;             (* set by the operator, and cleared by either *)
END_VAR
VAR_OUTPUT
    (* Read by the gateway *)
    APPLIED : REAL;
    LIMITED : INT;
    ACHIEVED : REAL;
    INIT_ID : INT;
    GRANTED : BOOL;
    DCS_BEAT : INT;
    BEAT_ECHO : INT;
    SHED_REASON : INT;
    (* For the loop's own block *)
    TARGET : REAL;
    USE_TARGET : BOOL;
END_VAR
VAR
    started : BOOL;
    requested : BOOL;
    was_requested : BOOL;
    mark : INT;                 (* the furthest beat seen *)
    marked_run : INT;
    granted_run : INT;
    ahead_by : INT;
    moved : BOOL;
    alive : BOOL;
    fault : INT;
    wanted : REAL;
    silence : TON;
    waiting : TON;
END_VAR

(* A request from before a restart is not an operator's. *)
IF NOT started THEN
    REQUEST := FALSE;
    started := TRUE;
END_IF;
requested := REQUEST; (* read once: a station may write it in the middle of a scan *)
APPLIED := IN_EFFECT;
ACHIEVED := MEASUREMENT;

(* 1. Beats. Counters run from 1 to 32767, and are compared in that circle. *)
DCS_BEAT := (DCS_BEAT MOD 32767) + 1;
BEAT_ECHO := EDGE_BEAT;
moved := FALSE;
IF RUN_ID <> marked_run THEN
    marked_run := RUN_ID;
    mark := MAX(EDGE_BEAT, 0);
    alive := FALSE;
ELSIF EDGE_BEAT > 0 AND EDGE_BEAT <> mark THEN
    ahead_by := EDGE_BEAT - mark;
    IF ahead_by < 0 THEN
        ahead_by := ahead_by + 32767;
    END_IF;
    (* A gateway that starts may begin anywhere in the circle. *)
    moved := ahead_by < 16384 OR NOT alive;
END_IF;
IF moved THEN
    mark := EDGE_BEAT;
END_IF;
silence(IN := NOT moved, PT := TIME_OUT);
alive := (alive OR moved) AND NOT silence.Q;

IF INTERLOCK THEN
    fault := 6;
ELSIF NOT requested THEN
    fault := 1;
ELSIF GRANTED AND RUN_ID <> granted_run THEN
    fault := 5;
ELSIF NOT alive THEN
    fault := 2;
ELSIF NOT READY THEN
    fault := 3;
ELSIF ABS(VALUE) <= 1.0E30 THEN (* false for NaN *)
    fault := 0;
ELSE
    fault := 4;
END_IF;

(* 2. A new request. *)
IF requested AND NOT was_requested THEN
    INIT_ID := (INIT_ID MOD 32767) + 1;
    SHED_REASON := 0;
END_IF;

(* 3. Shed, grant, or give up. *)
waiting(IN := requested AND was_requested AND NOT GRANTED, PT := TIME_OUT + TIME_OUT);
IF GRANTED THEN
    IF fault <> 0 THEN
        GRANTED := FALSE;
        REQUEST := FALSE;
        requested := FALSE;
        SHED_REASON := fault;
    END_IF;
ELSIF waiting.Q THEN
    REQUEST := FALSE;
    requested := FALSE;
    SHED_REASON := 7;
ELSIF fault = 0 AND INIT_ACK = INIT_ID AND ABS(VALUE - APPLIED) <= 0.005 * SPAN THEN
    GRANTED := TRUE;
    granted_run := RUN_ID;
END_IF;
was_requested := requested;

(* 4. The target. It stands still while a request waits, and after a write that came late. *)
IF NOT USE_TARGET THEN
    TARGET := IN_EFFECT;
END_IF;
USE_TARGET := requested AND NOT INTERLOCK;
wanted := TARGET;
IF GRANTED AND EDGE_BEAT = mark THEN
    wanted := VALUE;
END_IF;
(* A target that was outside the limits at the request does not jump in, nor go further out. *)
TARGET := LIMIT(
    MAX(TARGET - MAX_MOVE, MIN(LOW_LIMIT, TARGET)),
    wanted,
    MIN(TARGET + MAX_MOVE, MAX(HIGH_LIMIT, TARGET)));

LIMITED := 0;
IF NO_LOWER OR wanted < TARGET OR TARGET <= LOW_LIMIT THEN
    LIMITED := 1;
END_IF;
IF NO_HIGHER OR wanted > TARGET OR TARGET >= HIGH_LIMIT THEN
    LIMITED := LIMITED + 2;
END_IF;
END_FUNCTION_BLOCK
