// The commands that make sense in a state. The daemon judges each again.
import { ask } from "./dialog.js";
import { attributed, el } from "./dom.js";

// A command's risk is calm, moves (production, with no loss), stops (something that was going on) or loses (writes, perhaps).
export function commands(s) {
  const other = s.sites.find((site) => !site.active);
  const to = other.name, idle = !s.executing, latched = s.breaker.latched;
  const lossless = s.replication ? " Writes pause briefly, and none is lost." : "";
  const lossy = " Writes that have not reached it may be lost.";
  const back = to === s.primary
    ? { label: `Fail back to ${to}`, effect: `${to} is rebuilt and takes production back, and ${s.standby} is put as it was.${lossless}` }
    : { label: "Finish the failback", effect: `Production stays at ${s.primary}, and ${to} is put as it was.` };
  return [
    s.approval && { name: "approve", risk: "loses", mark: "✓", label: `Approve the failover to ${to}`, word: to, body: { outage: s.outage_since }, effect: `Production moves to ${to} now.${lossy}` },
    other.stray && { name: "fence", risk: "stops", mark: "⊘", label: `Fence the database at ${to}`, word: to, effect: "It takes no more writes, and its clients are cut off. Its data is kept." },
    s.state === "incomplete" && { name: "resume", risk: "moves", mark: "▸", label: "Resume the run", effect: `The steps that are left of the move to ${s.run.to} run again.` },
    s.run && s.run.outcome !== "complete" && !s.run.committed && { name: "abort", risk: "stops", mark: "■", label: "Abort the run", effect: `The run is dropped, and ${s.run.from} gets its writes back.` },
    s.pause ? { name: "unpause", risk: "calm", mark: "▸", label: "Unpause", effect: latched ? "The pause ends. The breaker stays latched." : "Automatic failover is armed again. One that is due begins." }
      : { name: "pause", risk: "calm", mark: "‖", label: "Pause", effect: "Nothing moves automatically until the pause ends. Probes and pages go on." },
    idle && latched && { name: "reset", risk: "calm", mark: "↺", label: "Reset the breaker", effect: `${s.primary} counts as active, and automatic failover is armed again.` },
    idle && latched && { name: "failback", risk: "moves", mark: "↩", word: s.primary, plans: true, ...back },
    idle && !latched && { name: "drill", risk: "moves", mark: "⇄", label: "Run a drill", word: to, plans: true, effect: `Production moves to ${to}, stays, and comes back.${lossless}` },
    idle && { name: "switchover", risk: "moves", mark: "→", label: `Switch over to ${to}`, word: to, plans: true, body: { to }, effect: `Production moves to ${to} and stays. Both sites must be up.${lossless}` },
    (idle || s.state === "held") && { name: "failover", risk: "loses", mark: "⚠", label: `Fail over to ${to}`, word: to, plans: true, body: { to }, effect: `Production moves to ${to} now.${lossy}` },
  ].filter(Boolean);
}

export function button(command, likely) {
  const node = el("button", `action ${command.risk}${likely ? " likely" : ""}`,
    el("b", "", attributed(el("i", "", command.mark), { "aria-hidden": true }), command.label), el("span", "", command.effect));
  return Object.assign(node, { id: `do-${command.name}`, onclick: () => ask(command) });
}
