// The latest detections and events, newest first.

import { element, number, words } from "./dom.js";
import { toneOf } from "./triggers.js";

const GOOD_NEWS = ["connected", "recovered", "ready", "armed", "reloaded", "recording"];

function detectionCells({ name, withheld, t_sent, t_sample }) {
  const fate = !withheld ? "sent" : withheld === "advisory" ? "detected" : `withheld: ${words(withheld)}`;
  const age = `${number((t_sent - t_sample) * 1000)} ms`;
  return [element("td", "", name), element("td", toneOf(withheld), fate), element("td", "dim", age)];
}

function eventCells({ source, kind, detail }) {
  const what = element("span", GOOD_NEWS.includes(kind) ? "" : "warn", `${source} ${words(kind)}`);
  return [element("td", "", what, " ", element("span", "dim", detail))];
}

class LogPanel {
  constructor(title, key, cells) {
    Object.assign(this, { key, cells });
    this.body = element("tbody");
    const table = element("div", "scroll", element("table", "", this.body));
    this.root = element("section", `card log ${key}`, element("h2", "", title), element("div", "frame", table));
  }

  needs() {
    return null;
  }

  update(view) {
    const messages = view[this.key];
    const latest = `${messages.length} ${messages.at(-1)?.t_sent}`;
    if (latest === this.latest) return;
    this.latest = latest;
    const rows = messages.toReversed().map((message) => {
      const time = new Date(Date.now() - (view.now - message.t_sent) * 1000).toTimeString().slice(0, 8);
      return element("tr", "", element("td", "dim", time), ...this.cells(message));
    });
    this.body.replaceChildren(...(rows.length ? rows : [element("tr", "", element("td", "dim", "None yet."))]));
  }
}

export const logPanels = () => [
  new LogPanel("Detections", "detections", detectionCells),
  new LogPanel("Events", "events", eventCells),
];
