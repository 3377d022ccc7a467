// The sections that are lists: an approval's grounds, open pages, votes, readiness, failures and history.
import { clock, count, details, dim, el, heading, row, runbook, stamp, tag, term } from "./dom.js";
import { story, title } from "./run.js";

export const grounds = (a) => el("dl", "grounds",
  term("Evidence", a.evidence),
  term("Expected data loss", el("b", "", a.expected_loss)),
  term("Plan", el("ol", "", a.plan.map((step) => el("li", "", el("b", "", step.name), ` ${step.does}`)))));

export function pages(all) {
  const page = (p) => row(p.urgent ? tag("urgent", "bad") : tag("warning"),
    p.headline && el("div", "", el("b", "", p.headline)), p.summary, dim(p.cure), runbook(`page-${p.key}`, p.runbook || "faults"));
  return all.length > 0 && [heading("Open pages"), all.toSorted((a, b) => Boolean(b.urgent) - Boolean(a.urgent)).map(page)];
}

function vote(m) {
  if (!m.present || m.differs || !m.fresh) return tag(!m.present ? "absent" : m.differs ? "differs" : "stale", "warn");
  if (m.vote.down) return tag("site down", "bad");
  return m.vote.reason === "healthy" ? tag("site up", "good") : tag("unsure", "warn");
}

export function cluster(c) {
  const member = (m) => row(vote(m), el("b", "", m.name), " ", m.leader && tag("leader", "info"), " ",
    el("span", "dim", [m.voter ? "voter" : "observer", m.version, m.differs && `another ${m.differs}`, m.vote?.reason].filter(Boolean).join(", ")));
  const down = c.members.filter((m) => m.voter && m.fresh && !m.differs && m.vote.down).length;
  return [heading("Votes", el("span", "dim", `${down} for down; a failover needs ${c.needed}`)), c.error && el("p", "", tag("etcd", "bad"), " ", c.error), c.members.map(member)];
}

export function readiness({ r, stale }) {
  const line = (f) => row(stale && f.level === "ok" ? tag("was ok") : tag(f.level), el("b", "", f.subject), " ", f.text, dim(f.cure));
  const passed = r.findings.filter((f) => f.level === "ok"), gaps = r.not_proven ?? [];
  return [
    heading("Readiness", el("span", "dim", `checked ${stamp(r.at)}`)),
    stale && el("p", "", tag("This check is older than the present trouble, and says nothing of now.", "warn")),
    r.findings.filter((f) => f.level !== "ok").map(line),
    gaps.length > 0 && details("not-proven", `${count(gaps.length, "thing")} that no check can prove`, gaps.map((gap) => row(tag("not proven"), el("b", "", gap.subject), " ", gap.text))),
    details("passed", `${count(passed.length, "check")} passed${stale ? " then" : ""}`, passed.map(line)),
  ];
}

export const failures = (all) => all.length > 0 && details("recent", `Recent probe failures (${all.length})`,
  all.toReversed().map((f) => row(el("b", "", f.probe), `${f.site}: ${f.cause}`, dim(`${stamp(f.first)} to ${clock(f.last)}, ${count(f.rounds, "round")}`))));

export function history(h) {
  const run = (r) => details(`run-${r.id}`, [tag(r.outcome ?? "unfinished"), ` ${title(r)} `, el("span", "dim", stamp(r.started_at))], story(r));
  const event = (e) => row(el("b", "", e.command), `${e.by}: ${e.reason}`, dim(`${stamp(e.at)}. ${e.detail ?? ""}`));
  return h.runs.length + h.events.length > 0 && [heading("History"), h.runs.map(run), h.events.length > 0 && details("events", "Who did what", h.events.map(event))];
}
