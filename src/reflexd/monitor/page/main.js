// Asks the monitor for what is new, and hands it to the panels.
//
// A panel has a `root`, `update(view)` for its text, and `needs()`: the stream that its canvas
// shows ("" for none), or null while there is nothing on the screen for `draw(view)` to do.

import { element } from "./dom.js";
import { showHeader, showPaused } from "./header.js";
import { History } from "./history.js";
import { logPanels } from "./logs.js";
import { PlatePanel } from "./plate.js";
import { SourcePanel, StagePanel } from "./streams.js";
import { TriggerPanel } from "./triggers.js";

const PAUSE_MS = 200;
const PATIENCE_MS = 1500;

const view = { cursor: "", histories: new Map() };
let panels = [];
let builtFor = "";

function build({ sources, stages, triggers, plates }) {
  view.histories = new Map([...sources, ...stages].map((stream) => [stream.name, new History(stream)]));
  panels = [];
  const roots = (made) => {
    panels.push(...made);
    return made.map((panel) => panel.root);
  };
  const card = (className, title, made) =>
    made.length ? [element("section", `card ${className}`, element("h2", "", title), ...roots(made))] : [];
  const sampled = sources.filter((source) => source.channels.length).map((s) => new SourcePanel(s));
  const others = sources.filter((source) => !source.channels.length).map((s) => new SourcePanel(s));
  for (const panel of others) panel.root.classList.remove("card");
  const stageCard = card("stages", others.length ? "Stages and other sources" : "Stages", [...stages.map((s) => new StagePanel(s)), ...others]);
  document.getElementById("rig").replaceChildren(
    element("div", "lead", ...card("triggers", "Triggers", triggers.map((t) => new TriggerPanel(t))), ...roots(plates.map((p) => new PlatePanel(p)))),
    element("div", "row", ...roots(sampled)),
    element("div", "row", ...roots(logPanels()), ...stageCard),
  );
}

function take({ blocks, layout, ...news }) {
  Object.assign(view, news, { live: news.link === "live" });
  const key = layout && JSON.stringify([view.status.run, layout]);
  if (layout && key !== builtFor) {
    build(layout);
    builtFor = key;
  }
  for (const block of blocks) view.histories.get(block.stream)?.add(block);
}

function show() {
  const drawn = panels.filter((panel) => panel.needs() !== null);
  // Without a daemon, the last traces stay for reading instead of running off the edge.
  if (view.live) for (const panel of drawn) panel.draw(view);
  for (const panel of panels) panel.update(view);
  showHeader(view);
}

async function refresh() {
  const streams = new Set(panels.map((panel) => panel.needs()).filter(Boolean));
  const query = new URLSearchParams([["cursor", view.cursor], ...[...streams].map((name) => ["stream", name])]);
  try {
    const answer = await fetch(`live?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    take(await answer.json());
    show();
  } catch (error) {
    // Whatever went wrong, the page must not go on looking well.
    Object.assign(view, { link: "lost", live: false });
    showHeader(view);
    for (const panel of panels) panel.update(view);
    console.warn(error);
  }
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
    if (document.hidden) showPaused();
  } finally {
    setTimeout(poll, PAUSE_MS);
  }
}

document.addEventListener("visibilitychange", showPaused);
poll();
