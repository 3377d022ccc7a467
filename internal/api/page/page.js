"use strict";
// Text from the daemon reaches the page only as text nodes, never as markup.

const $ = (id) => document.getElementById(id);
const el = (tag, className, ...children) => {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children.flat().filter(Boolean));
  return node;
};

const tones = {
  good: ["watching", "up", "u", "ok", "done", "complete", "primary", "streaming"],
  warn: ["suspect", "paused", "awaiting_approval", "unknown", "?", "warning", "dropped", "replica", "fenced"],
  bad: ["held", "incomplete", "down", "d", "fail", "failed", "unreachable", "urgent"],
  info: ["failing_over", "failed_over", "running", "active"],
};
const tone = (word) => Object.keys(tones).find((name) => tones[name].includes(word)) ?? "idle";
const tag = (word, text = word, colour = tone(word)) => el("span", `tag ${colour}`, text);
const dim = (text) => text && el("div", "dim", text);
const row = (label, ...body) => el("div", "row", label, el("div", "", ...body));
const clock = (time) => new Date(time).toISOString().slice(11, 19);
const stamp = (time) => `${new Date(time).toISOString().slice(0, 10)} ${clock(time)} UTC`;
const span = (s) => (s < 1 ? `${Math.round(s * 1000)} ms` : s < 120 ? `${s.toFixed(1)} s` : `${Math.round(s / 60)} min`);
const between = (from, to) => span(Math.max(0, new Date(to) - new Date(from)) / 1000);

// show rebuilds a section only when its data has changed, so that selections and open details survive.
const shown = new Map();
function show(id, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(id) === key) return;
  shown.set(id, key);
  const open = [...$(id).querySelectorAll("details[open]")].map((d) => d.dataset.key);
  const children = build(data) || [];
  $(id).replaceChildren(...children.flat().filter(Boolean));
  $(id).hidden = children.length === 0;
  for (const d of $(id).querySelectorAll("details")) d.open = open.includes(d.dataset.key);
}

function details(key, summary, body) {
  const node = el("details", "", el("summary", "", summary), body);
  node.dataset.key = key;
  return node;
}

function facts(s) {
  const sampled = s.sites.some((site) => site.database);
  const ready = s.readiness ? (s.readiness.ready ? ["ready", "good"] : ["not ready", "bad"]) : [s.breaker.latched ? "latched" : "not checked"];
  return [
    ["Active site", s.active_site],
    ["Breaker", ...(s.breaker.latched ? ["latched", "warn"] : ["clear"])],
    sampled && ["Replication lag", s.lag_seconds === null ? "not known" : span(s.lag_seconds)],
    !s.breaker.latched && ["Readiness", ...ready],
    ["Last drill", ...(s.last_drill ? [s.last_drill.at.slice(0, 10) + (s.last_drill.passed ? "" : ", not passed"), s.last_drill.passed ? "" : "warn"] : ["none yet"])],
    ["Mode", s.mode],
  ].filter(Boolean);
}

function guard(g, active) {
  if (!g.up) return tag("down", "in trouble");
  if (g.stopped) return tag("stopped", "database stopped", active ? "bad" : "idle");
  if (!active) return tag("up");
  if (!g.enforcing) return tag("warning", "not enforcing");
  return tag(g.grantors.length === 2 ? "ok" : "warning", `leased, ${g.grantors.length} of 2 grantors`);
}

function site(s) {
  // A standby's workloads are scaled to zero, so a probe that is down there is no alarm.
  const colour = (word) => (!s.active && tone(word) === "bad" ? "idle" : tone(word));
  const probe = (p) => {
    const strip = el("div", "strip", [...p.history].map((letter) => el("i", tone(letter))));
    strip.setAttribute("role", "img");
    strip.setAttribute("aria-label", `up in ${p.history.split("u").length - 1} of the last ${p.history.length} rounds`);
    const result = p.state === "up" ? `up, ${span(p.latency_seconds)}` : [p.state, p.cause].filter(Boolean).join(", ");
    return el("div", "probe", el("div", "", el("span", "", p.name, p.trigger && el("span", "dim", " trigger")), tag(p.state, result, colour(p.state))), strip);
  };
  return el("section", s.active ? "card active" : "card",
    el("h2", "", s.name, tag(s.active ? "active" : "standby")),
    s.database && el("p", "", "PostgreSQL ", tag(s.database)),
    s.guard && el("p", "", "Guard ", guard(s.guard, s.active), dim(s.guard.summary)),
    s.probes.map(probe));
}

function cluster(c) {
  const vote = (m) => (!m.present ? tag("unknown", "absent") : m.differs ? tag("unknown", "differs") : !m.fresh ? tag("unknown", "stale")
    : m.vote.down ? tag("down", "site down") : tag(m.vote.reason === "healthy" ? "up" : "suspect", m.vote.reason === "healthy" ? "site up" : "unsure"));
  const member = (m) => row(vote(m), el("b", "", m.name), " ", m.leader && tag("active", "leader"), " ",
    el("span", "dim", [m.voter ? "voter" : "observer", m.version, m.differs && `another ${m.differs}`, m.vote?.reason].filter(Boolean).join(", ")));
  const down = c.members.filter((m) => m.voter && m.fresh && !m.differs && m.vote.down).length;
  return [el("h2", "", "Votes", el("span", "dim", `${down} for down; a failover needs ${c.needed}`)), c.error && el("p", "", tag("fail", "etcd"), " ", c.error), c.members.map(member)];
}

const kindOf = (run) => (run.errand ? (run.errand.back ? "Failback" : "Drill") : run.kind === "switchover" ? "Switchover" : "Failover");
const title = (run) => `${kindOf(run)} from ${run.from} to ${run.to}`;

function timeline(run) {
  const step = (s) => row(tag(s.status), el("b", "", s.name), " ",
    s.started_at && el("span", "dim", clock(s.started_at) + (s.ended_at ? `, ${between(s.started_at, s.ended_at)}` : "")),
    s.result && el("div", "", s.result), (s.notes ?? []).map((note) => dim(note.text)));
  return [
    el("p", "", run.reason, run.by && ` — ${run.by}.`, run.forced && ` Forced past: ${run.forced.join(", ")}.`),
    run.counted && el("p", "", `Lost, as counted: ${run.counted.transactions} transactions, ${run.counted.rows} rows.`, run.counted.folder && ` They are in ${run.counted.folder} at ${run.from}.`),
    run.why && el("p", "", `Dropped: ${run.why}`),
    ...run.steps.map(step),
  ].filter(Boolean);
}

function readiness(r) {
  const line = (f) => row(tag(f.level), el("b", "", f.subject), " ", f.text, dim(f.cure));
  const passed = r.findings.filter((f) => f.level === "ok");
  return [
    el("h2", "", "Readiness", el("span", "dim", `checked ${stamp(r.at)}`)),
    r.findings.filter((f) => f.level !== "ok").map(line),
    (r.not_proven ?? []).map((gap) => row(tag("not proven"), el("b", "", gap.subject), " ", gap.text)),
    details("passed", `${passed.length} checks passed`, passed.map(line)),
  ];
}

function past(h) {
  const run = (r) => details(r.id, [tag(r.outcome ?? "unfinished"), ` ${title(r)} `, el("span", "dim", stamp(r.started_at))], timeline(r));
  const event = (e) => row(el("b", "", e.command), `${e.by}: ${e.reason}`, dim(`${stamp(e.at)}. ${e.detail ?? ""}`));
  return h.runs.length + h.events.length > 0 && [
    el("h2", "", "History"), h.runs.map(run), h.events.length > 0 && details("events", "Who did what", h.events.map(event)),
  ];
}

// commands lists what makes sense in the current state. The daemon judges each again.
function commands(s) {
  const to = s.sites.find((x) => !x.active).name;
  const idle = !s.executing;
  return [
    s.state === "awaiting_approval" && { name: "approve", label: "Approve failover", word: to, danger: true, body: { outage: s.outage_since }, effect: `Production moves to ${to}.` },
    s.state === "incomplete" && { name: "resume", label: "Resume", effect: "The steps that are left run again." },
    s.run && s.run.outcome !== "complete" && !s.run.committed && { name: "abort", label: "Abort run", effect: `The run is dropped, and ${s.run.from} gets its writes back.` },
    s.pause ? { name: "unpause", label: "Unpause", effect: "Automatic failover is armed again." }
      : { name: "pause", label: "Pause", effect: "Nothing moves automatically until the pause ends. Probes and pages go on." },
    idle && { name: "switchover", label: `Switch over to ${to}`, word: to, plans: true, body: { to }, effect: `Writes pause briefly, and production moves to ${to} with none lost.` },
    idle && s.breaker.latched && { name: "failback", label: `Fail back to ${s.primary}`, word: s.primary, plans: true, effect: `${s.primary} is rebuilt and takes production back with no write lost, and ${s.standby} is put as it was.` },
    idle && !s.breaker.latched && { name: "drill", label: "Run a drill", word: to, plans: true, effect: `Production moves to ${to}, stays, and comes back. Writes pause briefly each way, and none is lost.` },
    idle && s.breaker.latched && { name: "reset", label: "Reset breaker", effect: `${s.primary} counts as active, and automatic failover is armed again.` },
    (idle || s.state === "held") && { name: "failover", label: `Fail over to ${to}`, word: to, danger: true, plans: true, body: { to }, effect: `Production moves to ${to} now. Writes that have not reached it may be lost.` },
  ].filter(Boolean);
}

function render(s) {
  document.title = `${s.state.replace("_", " ")} · ${s.name}`;
  $("name").textContent = s.name;
  $("meta").textContent = s.last_round ? `last round ${clock(s.last_round)} UTC` : "";
  $("summary").className = `card ${tone(s.state)}`;
  show("state", s.state, (state) => [state[0].toUpperCase() + state.slice(1).replace("_", " ")]);
  show("sentence", s.sentence, (text) => [text]);
  show("facts", facts(s), (all) => all.map(([name, value, colour]) => el("div", "", el("dt", "", name), el("dd", colour ?? "", value))));
  show("controls", commands(s), (all) => all.map((c) =>
    Object.assign(el("button", c.danger ? "danger" : "", c.label), { id: `do-${c.name}`, onclick: () => ask(c) })));
  show("sites", s.sites, (sites) => sites.map(site));
  show("cluster", s.cluster ?? null, (c) => c && cluster(c));
  show("run", s.run ?? null, (run) => run && [el("h2", "", title(run), tag(run.outcome ?? "running"), el("span", "dim", stamp(run.started_at))), timeline(run)]);
  show("pages", s.pages, (pages) => pages.length > 0 &&
    [el("h2", "", "Open pages"), pages.map((p) => row(tag(p.urgent ? "urgent" : "warning"), p.summary, dim(p.cure)))]);
  show("readiness", s.readiness ?? null, (r) => r && readiness(r));
  show("failures", s.recent_failures, (all) => all.length > 0 && [details("failures", `Recent probe failures (${all.length})`,
    all.toReversed().map((f) => row(el("b", "", f.probe), `${f.site}: ${f.cause}`, dim(`${stamp(f.first)} to ${clock(f.last)}, rounds: ${f.rounds}`))))]);
}

let asked, planned;
function ask(command) {
  asked = command;
  $("question").textContent = `${command.label}?`;
  $("effect").textContent = command.effect;
  $("word").textContent = command.word ?? command.name;
  $("length-row").hidden = command.name !== "pause" && command.name !== "drill";
  $("length").value = command.name === "drill" ? "10m" : "1h";
  $("reset-row").hidden = command.name !== "failback";
  $("force-row").hidden = $("discard-row").hidden = true;
  $("force").checked = $("discard").checked = $("reset").checked = false;
  $("reason").value = $("answer").textContent = "";
  unplan();
  $("dialog").showModal();
}

// A move is confirmed only once its plan has been shown, as it stands with the options that are set.
function unplan() {
  planned = !asked.plans;
  $("plan").replaceChildren();
  $("typed").value = "";
  gate();
}

function gate() {
  $("typed-row").hidden = !planned;
  $("confirm").textContent = planned ? asked.label : "Show the plan";
  $("confirm").className = planned ? "danger" : "";
  $("confirm").disabled = planned && $("typed").value.trim() !== $("word").textContent;
}

function plan(p) {
  const step = (s) => el("li", "", el("b", "", s.name), (s.changes ?? []).map((line) => el("div", "", line)), (s.facts ?? []).map(dim),
    (s.findings ?? []).map((f) => el("div", "", tag(f.warning ? "warning" : "fail"), ` ${f.text}. ${f.cure}`)));
  return [el("ol", "", p.steps.map(step)), p.then && el("p", "", `Then ${p.then}.`)].filter(Boolean);
}

async function send(name, body) {
  try {
    const response = await fetch(`v1/${name}`, { method: "POST", headers: { Authorization: `Bearer ${$("token").value.trim()}` }, body: JSON.stringify(body) });
    return await response.json();
  } catch {
    return { error: "No answer from the daemon. The command may or may not have been carried out; look before you repeat it." };
  }
}

$("cancel").onclick = () => $("dialog").close();
$("typed").oninput = gate;
for (const id of ["length", "reset", "force", "discard"]) $(id).oninput = unplan;
$("form").onsubmit = async (event) => {
  event.preventDefault();
  if ($("confirm").disabled) return;
  $("confirm").disabled = true;
  const body = { ...asked.body, reason: $("reason").value, by: $("by").value, force: $("force").checked, discard_data: $("discard").checked, dry_run: !planned };
  if (!$("length-row").hidden) body[asked.name === "pause" ? "for" : "stay"] = $("length").value;
  if (!$("reset-row").hidden) body.reset = $("reset").checked;
  const answer = await send(asked.name, body);
  historyKey = "";
  if (planned && !answer.error) return $("dialog").close();
  // Overriding is offered only once the holds have been shown, and takes a new confirmation.
  const holds = answer.holds ?? answer.plan?.holds ?? [];
  const hold = (h) => el("p", "", el("b", "", h.reason), `: ${h.evidence} `, el("span", "dim", h.cure));
  $("answer").replaceChildren(answer.error ?? (holds.length > 0 ? "It would be refused:" : answer.overrode ? "This overrides:" : ""), ...[...holds, ...(answer.overrode ?? [])].map(hold));
  $("force-row").hidden &&= !holds.some((h) => h.reason !== "would_discard");
  $("discard-row").hidden &&= !holds.some((h) => h.reason === "would_discard");
  unplan();
  if (answer.plan) $("plan").replaceChildren(...plan(answer.plan));
  planned ||= Boolean(answer.plan) && holds.length === 0;
  gate();
};

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(3000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

let heard, historyKey, polls = 0;
async function poll() {
  let pause = 1000;
  try {
    const s = await get("v1/status");
    heard = s.at;
    render(s);
    const stuck = s.last_round && new Date(s.at) - new Date(s.last_round) > (3 * s.interval_seconds + 1) * 1000;
    $("lost").hidden = !stuck;
    if (stuck) $("lost").textContent = `The daemon answers, but has finished no round since ${stamp(s.last_round)}.`;
    const key = [s.state, s.run?.id, s.run?.outcome, Math.floor(polls++ / 30)].join();
    if (key !== historyKey) show("history", await get("v1/history"), past);
    historyKey = key;
    if (s.executing) pause = 250;
  } catch {
    $("lost").hidden = false;
    $("lost").textContent = `Lost contact with the daemon. ${heard ? `What you see is from ${stamp(heard)}.` : ""} Still trying.`;
    for (const button of $("controls").children) button.disabled = true;
    shown.delete("controls");
  }
  setTimeout(poll, pause);
}
poll();
