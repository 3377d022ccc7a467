// What every part of the dashboard is built from. Text from the daemon enters only as text nodes, never as markup.

export const $ = (id) => document.getElementById(id);
const present = (children) => children.flat(Infinity).filter(Boolean);

export function el(name, className, ...children) {
  const node = Object.assign(document.createElement(name), { className });
  node.append(...present(children));
  return node;
}

export function attributed(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

const tones = {
  good: ["up", "u", "ok", "done", "complete"],
  warn: ["unknown", "?", "warning", "dropped", "skipped"],
  bad: ["critical", "incomplete", "down", "d", "fail", "failed"],
  info: ["running"],
};
export const tone = (word) => Object.keys(tones).find((name) => tones[name].includes(word)) ?? "idle";

// Each tone has a sign as well as a colour.
export const tag = (text, colour = tone(text)) => el("span", `tag ${colour}`, text);
export const dim = (text) => text && el("div", "dim", text);
export const row = (label, ...body) => el("div", "row", label, el("div", "", body));
export const term = (name, ...value) => el("div", "", el("dt", "", name), el("dd", "", value));
export const heading = (...parts) => el("h2", "", parts);
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

// Whatever takes the focus has an id, by which keepingFocus finds it again.
export const details = (id, summary, ...body) => el("details", "", attributed(el("summary", "", summary), { id }), body);

// runbook links to our own copy of one, which is given by a name such as holds#paused, a path or a URL.
export function runbook(id, given) {
  const name = given?.split("/").at(-1).replace(".md", "");
  return name && attributed(el("a", "runbook", `Runbook: ${name.replace("#", ", ")}`), { id, href: `runbooks/${name}` });
}

export const clock = (time) => new Date(time).toISOString().slice(11, 19);
export const stamp = (time) => `${new Date(time).toISOString().slice(0, 10)} ${clock(time)} UTC`;

export function span(seconds) {
  if (seconds < 0.9995) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${seconds.toFixed(1)} s`;
  const minutes = Math.round(seconds / 60);
  return minutes < 120 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

// show rebuilds a section only when its data has changed, so that a selection survives. It hides one that is empty.
const shown = new Map();
export function show(id, data, build) {
  const key = JSON.stringify(data ?? null);
  if (shown.get(id) === key) return;
  shown.set(id, key);
  const open = [...$(id).querySelectorAll("details[open] > summary")].map((summary) => summary.id);
  const children = present([data && build(data)]);
  $(id).replaceChildren(...children);
  $(id).hidden = children.length === 0;
  for (const summary of open.map($)) if (summary) summary.parentNode.open = true;
}

// focus goes to an element or, if that is gone, to the summary: never to another button that has taken its place.
export const focus = (id) => ($(id) ?? $("summary")).focus({ preventScroll: true });

export function keepingFocus(change) {
  const focused = document.activeElement;
  change();
  if (!focused.isConnected) focus(focused.id);
}
