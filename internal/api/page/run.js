// A run's steps on a time axis.
import { attributed, clock, dim, el, heading, span, stamp, tag, tone } from "./dom.js";

const kind = (run) => (run.errand ? (run.errand.back ? "Failback" : "Drill") : run.kind === "switchover" ? "Switchover" : "Failover");
export const title = (run) => `${kind(run)} from ${run.from} to ${run.to}`;

const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

// axis places moments, in milliseconds, between 0 and 1. It is linear, except that a stretch of over a minute which
// dwarfs all the shorter ones together, such as a rejoin or the wait for a person to resume, is cut short.
function axis(moments) {
  const times = [...new Set(moments)].sort((a, b) => a - b);
  const lengths = times.slice(1).map((time, i) => time - times[i]);
  const below = (length) => sum(lengths.filter((other) => other < length));
  const long = Math.min(...lengths.filter((length) => length > 60_000 && below(length) > 0 && length > 10 * below(length)));
  const widths = lengths.map((length) => (length >= long ? below(long) / 3 : length));
  const place = (time) => sum(widths.slice(0, times.indexOf(time))) / (sum(widths) || 1);
  const cuts = lengths.flatMap((length, i) => (length >= long ? [{ from: times[i], to: times[i + 1] }] : []));
  return { start: times[0], end: times.at(-1), place, cuts };
}

// bars has the time that it took to confirm the outage, and then the steps. One that is running lasts until now.
function bars(run, now) {
  const step = (s) => {
    const from = s.status !== "pending" && s.started_at && Date.parse(s.started_at);
    const to = from && Math.max(from, Date.parse(s.ended_at ?? now ?? s.started_at));
    return { name: s.name, word: s.status, colour: tone(s.status), from, to, result: s.result, notes: s.notes };
  };
  const outage = run.outage_at && { name: "outage", word: "before the run", colour: "idle", from: Date.parse(run.outage_at), to: Date.parse(run.started_at) };
  return [outage, ...run.steps.map(step)].filter(Boolean);
}

function chart(all) {
  const { start, end, place, cuts } = axis(all.filter((bar) => bar.from).flatMap((bar) => [bar.from, bar.to]));
  const length = ({ from, to }) => span((to - from) / 1000);
  const mark = (className, { from, to }) => {
    const node = el("i", className);
    node.style.setProperty("--from", place(from));
    node.style.setProperty("--to", place(to));
    return node;
  };
  const line = (bar) => el("li", "step",
    el("div", "name", el("b", "", bar.name), " ", tag(bar.word, bar.colour)),
    el("div", "took dim", bar.from && length(bar)),
    attributed(el("div", "track", bar.from && mark(`bar ${bar.colour}`, bar), cuts.map((cut) => mark("cut", cut))), { "aria-hidden": true }),
    el("div", "said", dim(bar.result), (bar.notes ?? []).map((note) => (note.warning ? el("div", "", tag(note.text, "warn")) : dim(note.text)))));
  return [
    start && el("div", "step scale dim", el("div", "track", el("span", "", `${clock(start)} UTC`), el("span", "", `+${length({ from: start, to: end })}`))),
    el("ol", "steps", all.map(line)),
    cuts.length > 0 && dim(`Hatched stretches are drawn shorter than they were: ${cuts.map(length).join(", ")}.`),
  ];
}

export const story = (run, now) => [
  el("p", "", run.reason, run.by && ` — ${run.by}.`, run.forced && ` Holds overridden: ${run.forced.join(", ")}.`),
  run.counted && el("p", "", `Lost, as counted: ${run.counted.transactions} transactions, ${run.counted.rows} rows.`, run.counted.folder && ` They are in ${run.counted.folder} at ${run.from}.`),
  run.why && el("p", "", `Dropped: ${run.why}`),
  chart(bars(run, now)),
];

export const currentRun = ({ run, now }) => [
  heading(title(run), tag(run.outcome ?? (now ? "running" : "unfinished")), el("span", "dim", stamp(run.started_at))), story(run, now),
];
