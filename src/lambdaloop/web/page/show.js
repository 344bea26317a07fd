// How values are put on the page. Whatever comes from the run is set as text, never as markup.

export const $ = (id) => document.getElementById(id);

/** Only a change touches the document, so that a thousand rows cost little. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function element(tag, className = "", text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

/** To about a thousandth of the signal's range. */
export function figure(value, [low, high]) {
  if (value === null) return "–";
  const decimals = Math.min(Math.max(Math.ceil(3 - Math.log10(high - low)), 0), 12);
  return value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "");
}

export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

export const day = (seconds) => new Date(seconds * 1000).toLocaleDateString("sv"); // 2031-01-31

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const modeOf = (loop) => (loop.mode === "auto" && loop.selected === "cascade" ? "cascade" : loop.mode);

function limit({ limited, out, out_limits: [low, high] }) {
  if (limited === "downstream") return "the output is limited by the DCS, an inner loop or an override";
  return `the output is at its ${out > low && out < high ? "rate" : limited} limit`;
}

/** How much attention a loop needs. The lowest rank comes first. */
export function standing(loop) {
  if (loop.troubled) return { rank: 0, level: "alarm", sign: "▲", remark: loop.reason ?? "" };
  if (loop.limited && loop.mode === "auto") {
    return { rank: 1, level: "caution", sign: "◆", remark: limit(loop) };
  }
  return { rank: loop.mode === "auto" ? 3 : 2, level: "", sign: "", remark: loop.reason ?? "" };
}

export function press(group, value) {
  for (const button of group.children) button.ariaPressed = button.value === value;
}
