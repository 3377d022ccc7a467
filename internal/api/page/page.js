// Asks the daemon for its status, over and over, and hands each part its share.
import { button, commands } from "./commands.js";
import { $, clock, el, heading, keepingFocus, show, stamp } from "./dom.js";
import { cluster, failures, history, pages, readiness } from "./lists.js";
import { currentRun } from "./run.js";
import { estate } from "./sites.js";
import { split, summary } from "./summary.js";

function render(s) {
  document.title = `${s.severity.toUpperCase()} · ${s.name} · ${s.headline}`;
  $("name").textContent = s.name;
  $("meta").textContent = s.last_round ? `last round ${clock(s.last_round)} UTC` : "";
  const all = commands(s);
  const likely = all.find((c) => split(s.next).command?.split(" ")[1] === c.name);
  summary(s, likely);
  estate(s);
  $("estate").hidden = false;
  show("run", s.run && { run: s.run, now: s.executing ? s.at : null }, currentRun);
  show("pages", s.pages, pages);
  show("cluster", s.cluster, cluster);
  show("controls", all.filter((c) => c !== likely), (rest) => [heading("Commands"), el("div", "actions", rest.map((c) => button(c)))]);
  show("readiness", s.readiness && { r: s.readiness, stale: s.readiness_stale }, readiness);
  show("failures", s.recent_failures, failures);
}

// doubt says why what is shown cannot be trusted, or takes "". It changes only with the reason, because a screen reader says each change.
function doubt(why) {
  show("lost", why, (text) => text);
  if (why) document.title = `NO NEWS · ${$("name").textContent}`;
}

function allow(commanding) {
  for (const node of document.querySelectorAll(".action")) node.disabled = !commanding;
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(3000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

let heard, historyKey, polls = 0;
addEventListener("commanded", () => (historyKey = ""));

async function poll() {
  let pause = 1000;
  try {
    const s = await get("v1/status");
    heard = s.at;
    keepingFocus(() => render(s));
    allow(true);
    const stuck = s.last_round && new Date(s.at) - new Date(s.last_round) > (3 * s.interval_seconds + 1) * 1000;
    doubt(stuck ? `The daemon answers, but has finished no round of probes since ${stamp(s.last_round)}.` : "");
    const key = [s.state, s.run?.id, s.run?.outcome, Math.floor(polls++ / 30)].join();
    if (key !== historyKey) {
      const past = await get("v1/history");
      keepingFocus(() => show("history", past, history));
    }
    historyKey = key;
    if (s.executing) pause = 250;
  } catch {
    doubt(`Lost contact with the daemon. ${heard ? `What you see is from ${stamp(heard)}.` : ""} Still trying.`);
    allow(false);
  }
  setTimeout(poll, pause);
}
poll();
