// The dialog in which a person gives a command.
import { $, dim, el, focus, tag } from "./dom.js";

let asked, planned;

export function ask(command) {
  asked = command;
  $("question").textContent = `${command.label}?`;
  $("effect").textContent = command.effect;
  $("grounds").replaceChildren(...[...$("approval").children].map((node) => node.cloneNode(true)));
  $("grounds").hidden = command.name !== "approve";
  $("word").textContent = command.word ?? command.name;
  $("length-row").hidden = command.name !== "pause" && command.name !== "drill";
  $("length").value = command.name === "drill" ? "10m" : "1h";
  $("reset-row").hidden = command.name !== "failback";
  $("force-row").hidden = $("discard-row").hidden = true;
  $("force").checked = $("discard").checked = $("reset").checked = false;
  $("reason").value = $("answer").textContent = "";
  unplan();
  $("dialog").showModal();
  $("dialog").scrollTop = 0;
}

// A move is confirmed only once its plan has been shown, as it stands with the options that are set.
function unplan() {
  planned = !asked.plans;
  $("plan").replaceChildren();
  $("typed").value = "";
  offer();
}

function offer() {
  $("typed-row").hidden = !planned;
  $("confirm").textContent = planned ? asked.label : "Show the plan";
  $("confirm").className = `likely ${planned ? asked.risk : "calm"}`;
  $("confirm").disabled = planned && $("typed").value.trim() !== $("word").textContent;
}

function plan(p) {
  const step = (s) => el("li", "", el("b", "", s.name), (s.changes ?? []).map((line) => el("div", "", line)), (s.facts ?? []).map(dim),
    (s.findings ?? []).map((f) => el("div", "", tag(f.warning ? "warning" : "fail"), ` ${f.text}. ${f.cure}`)));
  return el("div", "", el("h3", "", "The plan"), el("ol", "", p.steps.map(step)), p.then && el("p", "", `Then ${p.then}.`));
}

async function send(name, body) {
  try {
    const response = await fetch(`v1/${name}`, { method: "POST", headers: { Authorization: `Bearer ${$("token").value.trim()}` }, body: JSON.stringify(body) });
    return await response.json();
  } catch {
    return { error: "No answer from the daemon. The command may or may not have been carried out; look before you repeat it." };
  }
}

async function submit(event) {
  event.preventDefault();
  if ($("confirm").disabled) return;
  $("confirm").disabled = true;
  const command = asked;
  const body = { ...asked.body, reason: $("reason").value, by: $("by").value, force: $("force").checked, discard_data: $("discard").checked, dry_run: !planned };
  if (!$("length-row").hidden) body[asked.name === "pause" ? "for" : "stay"] = $("length").value;
  if (!$("reset-row").hidden) body.reset = $("reset").checked;
  const answer = await send(asked.name, body);
  dispatchEvent(new Event("commanded"));
  if (command !== asked) return; // The plan of one command must not unlock another.
  if (!body.dry_run && !answer.error) return $("dialog").close();
  // Overriding is offered only once the holds have been shown, and takes a new confirmation.
  const holds = answer.holds ?? answer.plan?.holds ?? [];
  const hold = (h) => el("p", "", el("b", "", h.reason), `: ${h.evidence} `, el("span", "dim", h.cure));
  $("answer").replaceChildren(answer.error ?? (holds.length > 0 ? "It would be refused:" : answer.overrode ? "This overrides:" : ""), ...[...holds, ...(answer.overrode ?? [])].map(hold));
  $("force-row").hidden &&= !holds.some((h) => h.reason !== "would_discard");
  $("discard-row").hidden &&= !holds.some((h) => h.reason === "would_discard");
  unplan();
  if (answer.plan) $("plan").replaceChildren(plan(answer.plan));
  planned ||= Boolean(answer.plan) && holds.length === 0;
  offer();
  $("reply").focus({ preventScroll: true });
  $("reply").scrollIntoView();
}

$("cancel").onclick = () => $("dialog").close();
$("dialog").onclose = () => focus(`do-${asked.name}`);
$("typed").oninput = offer;
for (const id of ["length", "reset", "force", "discard"]) $(id).oninput = unplan;
$("form").onsubmit = submit;
