// An operator's changes. Nothing is sent until it is confirmed.

import { change, Refusal } from "./api.js";
import { $, clock, figure, press, write } from "./show.js";

const LARGE_STEP = 0.1; // of the range
const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i; // no comma: 1,500 has two meanings
const LOCKED = { view: "Sign in to make changes.", "read-only": "Read-only: the run has no token." };

let shown = null; // {name, loop}
let asked = null; // {name, changes} while the confirmation is open
let locked = "";

export function showControls(name, loop, access, live) {
  const lockedNow = live ? (LOCKED[access] ?? "") : "No changes without live data.";
  if (shown?.name !== name || lockedNow !== locked) {
    $("confirm").close();
    $("new-sp").value = $("new-out").value = "";
    tell(lockedNow);
  }
  [shown, locked] = [{ name, loop }, lockedNow];
  $("controls").disabled = Boolean(locked);
  press($("modes"), loop.selected);
  for (const button of $("modes").children) button.hidden = !loop.modes.includes(button.value);
  const manual = loop.selected === "manual";
  for (const part of $("set-out").elements) part.disabled = !manual;
  $("new-out").placeholder = manual ? "" : "in manual only";
}

function tell(text, failed = false) {
  write($("outcome"), failed ? `▲ ${text}` : text);
  $("outcome").className = failed ? "alarm" : "";
}

function confirm(changes, text, notes) {
  asked = { name: shown.name, changes };
  write($("confirm-name"), shown.name);
  write($("confirm-change"), text);
  write($("confirm-note"), notes.filter(Boolean).map((note) => `◆ ${note}`).join("\n"));
  $("confirm").returnValue = "";
  $("confirm").showModal();
}

function askMode(mode) {
  const { loop } = shown;
  if (mode === loop.selected) return;
  const changes = { mode };
  // Without a setpoint of its own, a loop that was in cascade would go back to it.
  const goesLocal = mode === "auto" && loop.remote && loop.sp !== null;
  if (goesLocal) changes.sp = Math.min(Math.max(loop.sp, loop.sp_limits[0]), loop.sp_limits[1]);
  const [pv, sp] = [loop.pv, loop.sp].map((value) => figure(value, loop.pv_range));
  const far = Math.abs(loop.sp - loop.pv) > LARGE_STEP * (loop.pv_range[1] - loop.pv_range[0]);
  confirm(changes, `Mode ${loop.selected} → ${mode}`, [
    goesLocal && `The setpoint stays at ${sp}, and no longer follows its source.`,
    mode === "auto" && far && `The loop will take the PV from ${pv} to ${sp}.`,
  ]);
}

function askValue(key) {
  const { loop } = shown;
  const [label, old, range, unit] =
    key === "sp"
      ? ["Setpoint", loop.sp_target, loop.pv_range, loop.pv_unit]
      : ["Output", loop.out, loop.out_range, loop.out_unit];
  const [low, high] = loop[`${key}_limits`];
  const typed = $(`new-${key}`).value.trim();
  const value = Number(typed);
  if (!DECIMAL.test(typed)) return tell("Type a number, such as 12.5.", true);
  if (value < low || value > high) return tell(`${label} must be from ${low} to ${high}.`, true);
  const step = Math.abs(value - (old ?? value)) / (range[1] - range[0]);
  tell("");
  confirm({ [key]: value }, `${label} ${figure(old, range)} → ${value} ${unit}`, [
    step > LARGE_STEP && `This is a step of ${Math.round(step * 100)}% of the range.`,
    key === "sp" && loop.remote && "The setpoint will no longer follow its source.",
  ]);
}

async function send({ name, changes }) {
  const about = () => (shown.name === name ? "" : `${name}: `);
  tell("Sending…");
  try {
    const taken = await change(name, changes);
    $("new-sp").value = $("new-out").value = "";
    tell(about() + (taken ? `Changed at ${clock(Date.now() / 1000)}.` : "Accepted, for the next scan."));
  } catch (error) {
    const unknown = "No answer. The change may have been made: look at the values.";
    tell(about() + (error instanceof Refusal ? `Refused: ${error.message}` : unknown), true);
  }
}

for (const button of $("modes").children) button.addEventListener("click", () => askMode(button.value));
for (const key of ["sp", "out"]) {
  $(`set-${key}`).addEventListener("submit", (event) => {
    event.preventDefault();
    askValue(key);
  });
}
$("confirm").addEventListener("close", () => {
  if ($("confirm").returnValue === "yes") send(asked);
});
