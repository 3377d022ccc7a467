// What comes first: how bad it is, what has happened, and the one thing to do next.
import { button } from "./commands.js";
import { $, attributed, el, runbook, show, tone } from "./dom.js";
import { grounds } from "./lists.js";

// split parts the daemon's next into its words and the command that ends it. Either may be missing.
export function split(next) {
  const [, words, command] = next.match(/^(.*?:|) ?((?:failover-monitor|failover-guard|systemctl|journalctl) .*[^.])$/) ?? [next, next];
  return { words, command };
}

function copier(code) {
  const node = attributed(el("button", "", "Copy"), { id: "copy", "aria-live": "polite" });
  node.onclick = async () => {
    getSelection().selectAllChildren(code);
    // Over plain HTTP a browser has no clipboard object.
    const copied = await (navigator.clipboard?.writeText(code.textContent).then(() => true, () => false) ?? document.execCommand("copy"));
    node.textContent = copied ? "Copied" : "Selected";
    setTimeout(() => (node.textContent = "Copy"), 2000);
  };
  return node;
}

function next({ words, command, likely, book }) {
  const code = command && el("code", "", command.split(" ").map((word, i) => [i > 0 && " ", el("span", "", word)]));
  // A move that may lose writes is not urged while the words offer another way.
  const urged = !words || likely?.risk !== "loses";
  return [
    el("p", "", el("b", "", "Next: "), words || "run this on the monitor's host", !words && likely && ", or use the button", !words && "."),
    code && el("div", "command", code, copier(code)),
    (likely || book) && el("div", "offer", likely && button(likely, urged), runbook("next-runbook", book)),
  ];
}

export function summary(s, likely) {
  $("summary").className = `card ${tone(s.severity)}`;
  show("severity", s.severity, (word) => word);
  show("headline", s.headline, (text) => text);
  show("state", s.state, (state) => `${state[0].toUpperCase()}${state.slice(1).replace("_", " ")}.`);
  show("sentence", s.sentence !== s.headline && s.sentence, (text) => text);
  // An approval says the same. And beside a trouble that the state knows nothing of, "all is healthy" would mislead.
  $("account").hidden = Boolean(s.approval) || (s.reason === "healthy" && s.severity !== "ok");
  show("approval", s.approval, grounds);
  show("next", { ...split(s.next), likely, book: s.runbook }, next);
}
