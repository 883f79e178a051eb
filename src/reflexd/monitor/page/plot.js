// Drawing on canvases.

import { WINDOW_S } from "./history.js";

const style = getComputedStyle(document.documentElement);
export const COLOUR = Object.fromEntries(
  ["card", "line", "text", "dim", "trace", "good", "warn", "bad", "level"].map((name) => [
    name,
    style.getPropertyValue(`--${name}`).trim(),
  ]),
);

export function onScreen(canvas) {
  if (canvas.closest("details:not([open])")) return false;
  const { top, bottom, height } = canvas.getBoundingClientRect();
  return height > 0 && bottom > 0 && top < innerHeight;
}

// A cleared canvas, in CSS pixels.
export class Sheet {
  constructor(canvas) {
    this.width = canvas.clientWidth;
    this.height = canvas.clientHeight;
    const [width, height] = [this.width, this.height].map((n) => Math.round(n * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const pen = (this.pen = canvas.getContext("2d"));
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, this.width, this.height);
    pen.font = "10.5px system-ui, sans-serif";
    pen.textBaseline = "middle";
    pen.lineJoin = "bevel";
  }

  text(text, x, y, colour = COLOUR.dim, align = "left", room = Infinity) {
    const { pen } = this;
    let shown = text.slice(0, 80);
    while (shown.length > 1 && pen.measureText(shown).width > room) shown = `${shown.slice(0, -2)}…`;
    Object.assign(pen, { fillStyle: colour, textAlign: align });
    pen.fillText(shown, x, y);
  }

  line(x0, y0, x1, y1, colour, dash = []) {
    const { pen } = this;
    pen.beginPath();
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
    pen.setLineDash(dash);
    pen.strokeStyle = colour;
    pen.stroke();
    pen.setLineDash([]);
  }

  dot(x, y, radius, colour, filled = true) {
    const { pen } = this;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: filled ? colour : COLOUR.card, strokeStyle: colour });
    pen.fill();
    pen.stroke();
  }
}

// A sheet with time along it, ending now.
export class Timeline extends Sheet {
  constructor(canvas, now, left, right, labelled) {
    super(canvas);
    this.since = now - WINDOW_S;
    this.left = left;
    this.right = this.width - right;
    this.bottom = this.height - (labelled ? 14 : 0);
    for (let ago = 0; ago <= WINDOW_S; ago += 3) {
      const x = Math.round(this.x(now - ago)) - 0.5;
      this.line(x, 0, x, this.bottom, COLOUR.line);
      if (labelled) this.text(ago ? `−${ago} s` : "now", x, this.height - 5, COLOUR.dim, "center");
    }
  }

  x(t) {
    return this.left + Math.min((t - this.since) / WINDOW_S, 1) * (this.right - this.left);
  }

  // Draws one channel between `top` and `bottom`, and returns the scale that it used.
  trace(history, channel, [least, most], top, bottom) {
    const { pen } = this;
    const y = (value) => bottom - (most > least ? (value - least) / (most - least) : 0.5) * (bottom - top);
    for (const { t, faults } of history.blocks) {
      const fault = faults.get(history.channels[channel]);
      if (!fault || t[0] < this.since) continue;
      pen.fillStyle = `${fault === "warming_up" ? COLOUR.warn : COLOUR.bad}38`;
      pen.fillRect(this.x(t[0]), top, this.x(t.at(-1) + 0.02) - this.x(t[0]), bottom - top);
    }
    let previous = 0;
    pen.beginPath();
    history.each(channel, this.since, (t, low, high, follows) => {
      const [first, second] = previous > (low + high) / 2 ? [high, low] : [low, high];
      pen[follows ? "lineTo" : "moveTo"](this.x(t), y(first));
      if (!follows || y(low) - y(high) > 0.7) pen.lineTo(this.x(t) + 0.2, y(second));
      previous = second;
    });
    pen.strokeStyle = COLOUR.trace;
    pen.stroke();
    return y;
  }
}
