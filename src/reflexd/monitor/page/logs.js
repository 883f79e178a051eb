// The latest detections and events, newest first.

import { element, number, words } from "./dom.js";
import { routine } from "./triggers.js";

const GOOD_NEWS = ["connected", "recovered", "ready", "armed", "reloaded", "recording"];

function detectionCells({ name, withheld, t_sent, t_sample }) {
  const tone = !withheld ? "good" : routine(withheld) ? "dim" : "warn";
  const fate = withheld ? `withheld: ${words(withheld)}` : "sent";
  return [[name], [fate, tone], [`${number((t_sent - t_sample) * 1000)} ms`, "dim"]];
}

function eventCells({ source, kind, detail }) {
  return [[source], [words(kind), GOOD_NEWS.includes(kind) ? "" : "warn"], [detail, "dim"]];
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
      const cells = [[time, "dim"], ...this.cells(message)];
      return element("tr", "", ...cells.map(([text, tone]) => element("td", tone, text)));
    });
    this.body.replaceChildren(...(rows.length ? rows : [element("tr", "", element("td", "dim", "None yet."))]));
  }
}

export const logPanels = () => [
  new LogPanel("Detections", "detections", detectionCells),
  new LogPanel("Events", "events", eventCells),
];
