// The drawing of the two sites, their probes, and the facts beneath.
import { attributed, count, dim, el, heading, show, span, stamp, tag, term, tone } from "./dom.js";

// link draws a label with a wire to each site. A wire is "" for a dashed one, "live", or "live head" with an arrowhead.
function link(name, colour, text, wires) {
  const parts = [el("div", "label", tag(text, colour)), attributed(el("div", "wires", wires.map((wire) => el("i", `wire ${wire}`))), { "aria-hidden": true })];
  return el("div", `${name} ${colour}`, name === "traffic" ? parts : parts.reverse());
}

function traffic(sites) {
  const wires = sites.map((site) => (site.traffic === "none" ? "" : "live head"));
  const at = sites.find((site) => site.traffic === "all");
  if (!at) return link("traffic", "warn", "Traffic may go to either site", wires);
  return link("traffic", at.down ? "bad" : "info", `Traffic goes to ${at.name}${at.down ? ", which is not serving" : ""}`, wires);
}

function replication(r, sites) {
  if (sites.some((site) => site.stray)) return link("replication", "bad", "No replication: the databases are diverging", ["", ""]);
  const way = `from ${r.from} to ${r.to}`;
  const lag = r.lag_seconds === null ? "; lag not known" : r.lag_seconds === 0 ? "; no lag" : `; lag at most ${span(r.lag_seconds)}`;
  if (r.state === "streaming") return link("replication", "good", `Replication ${way}${lag}`, sites.map((site) => (site.name === r.to ? "live head" : "live")));
  return link("replication", "warn", r.state === "broken" ? `No replication ${way}` : `No replication is seen ${way}`, ["", ""]);
}

function database(site) {
  const role = { streaming: "replica", replica: "replica, not streaming", fenced: "fenced, so it takes no writes" }[site.database] ?? site.database;
  const fit = site.database === (site.active ? "primary" : "streaming");
  const state = site.stray ? tag("primary: it takes writes, and must not", "bad") : tag(role, fit ? "good" : site.active ? "bad" : "warn");
  return term("Database", state, site.timeline && dim(`timeline ${site.timeline}`));
}

function lease({ guard: g, active, name }) {
  if (!g.up) return term("Lease", tag("guard in trouble", active ? "bad" : "warn"), dim(g.summary));
  if (g.stopped) return term("Lease", tag("none; database stopped", active ? "bad" : "idle"), dim(g.stopped));
  if (g.holder !== name) return term("Lease", tag(g.holder ? `with ${g.holder}` : "not given yet", active ? "warn" : "idle"));
  if (!g.enforcing) return term("Lease", tag("not enforced", "warn"), dim(g.summary));
  return term("Lease", tag(`leased, ${g.grantors.length} of 2 grantors`, ["bad", "warn", "good"][g.grantors.length]), dim(g.grantors.join(" and ")));
}

const box = (site) => el("div", `site${site.active ? " active" : ""}${site.stray ? " stray" : ""}`,
  heading(site.name, el("span", "badge", site.stray ? "stray" : site.active ? "active" : "standby")),
  el("dl", "", site.database && database(site), site.guard && lease(site)));

const drawing = ({ sites, r }) => [traffic(sites), el("div", "pair", sites.map(box)), r && replication(r, sites)];

function probe(p, site) {
  const strip = attributed(el("div", "strip", [...p.history].map((letter) => el("i", tone(letter)))),
    { role: "img", "aria-label": `up in ${p.history.split("u").length - 1} of the last ${count(p.history.length, "round")}` });
  const result = p.state === "up" ? `up, ${span(p.latency_seconds)}` : [p.state, p.cause].filter(Boolean).join(", ");
  // A standby's workloads are scaled to zero, so a probe that is down there is no alarm.
  const colour = !site.active && p.state === "down" ? "idle" : tone(p.state);
  return el("div", "probe", el("div", "", el("span", "", p.name, p.trigger && el("span", "dim", " trigger probe")), tag(result, colour)), strip);
}

const probes = (sites) => [
  sites.map((site) => el("div", site.active ? "active" : "", el("h3", "", `Probes of ${site.name}`), site.probes.map((p) => probe(p, site)))),
  el("div", "legend dim", "A bar for each round, newest last. Short: up. Half: unknown. Tall: down (grey if it was the standby)."),
];

function facts(s) {
  const r = s.readiness, drill = s.last_drill;
  const ready = !r ? ["not checked yet", "idle"] : !r.ready ? ["not ready", "bad"] : s.readiness_stale ? ["not checked since this began", "idle"] : ["ready", "good"];
  return [
    ["Breaker", ...(s.breaker.latched ? ["latched, so nothing moves by itself", "warn"] : ["clear", "good"])],
    s.pause && ["Paused", `until ${stamp(s.pause.until)}`, "warn"],
    !s.breaker.latched && ["Readiness", ...ready],
    ["Last drill", ...(drill ? [drill.at.slice(0, 10) + (drill.passed ? "" : ", not passed"), drill.passed ? "good" : "warn"] : ["none yet"])],
    ["Mode", s.mode],
  ].filter(Boolean);
}

export function estate(s) {
  const sites = s.sites.map(({ probes: all, ...site }) => ({ ...site, down: all.some((p) => p.trigger && p.state === "down") }));
  show("sites", { sites, r: s.replication }, drawing);
  show("probes", s.sites, probes);
  show("facts", facts(s), (all) => all.map(([name, text, colour]) => term(name, colour ? tag(text, colour) : text)));
}
