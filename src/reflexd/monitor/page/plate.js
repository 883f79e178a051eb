// The centre of pressure inside the boundary of a posture stage, from above.

import { element, joined, number, say } from "./dom.js";
import { COLOUR, Sheet, onScreen } from "./plot.js";

const TRAIL_S = 6;
const tenths = (value) => Number(value.toFixed(1)).toFixed(1); // Never "-0.0".

export class PlatePanel {
  constructor(plate) {
    this.plate = plate;
    this.canvas = element("canvas");
    this.canvas.role = "img";
    this.canvas.ariaLabel = `Centre of pressure of ${plate.name}`;
    this.reading = element("p", "reading");
    this.detail = element("small", "dim");
    const frame = element("div", "frame", this.canvas);
    this.root = element("section", "card plate", element("h2", "", `Centre of pressure · ${plate.name}`), frame, this.reading, this.detail);
  }

  needs() {
    return onScreen(this.canvas) ? this.plate.name : null;
  }

  // Where the COP is now, from the middle of the boundary. Null if that is not known.
  place({ status, histories, now, live }) {
    const history = histories.get(this.plate.name);
    const { centre_cm: centre, held } = status.stages[this.plate.name];
    if (!live || !centre || !history.channels.length) return null;
    const value = (label) => history.latest(history.channels.indexOf(label), now);
    const [ap, ml] = [value("cop_ap_cm") - centre[0], value("cop_ml_cm") - centre[1]];
    const margin = Math.min(this.plate.length_cm / 2 - Math.abs(ap), (this.plate.width_cm ?? Infinity) / 2 - Math.abs(ml));
    const tone = held ? "dim" : margin <= 0 ? "bad" : margin < this.plate.length_cm / 8 ? "warn" : "good";
    return Number.isNaN(margin) ? null : { ap, ml, margin, tone, centre, held, speed: value("cop_speed_cm_s") };
  }

  update(view) {
    const place = this.place(view);
    if (!place) {
      say(this.reading, view.live ? "nobody standing, or no recent signal" : "unknown", "reading dim");
      say(this.detail, "\u00a0");
      return;
    }
    const where = `${Math.abs(place.margin).toFixed(1)} cm ${place.margin > 0 ? "inside" : "outside"} the boundary`;
    say(this.reading, place.held ? "the input cannot be trusted" : where, `reading ${place.tone}`);
    const speed = Number.isFinite(place.speed) && `${place.speed.toFixed(1)} cm/s`;
    say(this.detail, joined(`AP ${tenths(place.ap)} cm`, `ML ${tenths(place.ml)} cm`, speed));
  }

  draw(view) {
    const sheet = new Sheet(this.canvas);
    const { pen, width, height } = sheet;
    const { length_cm, width_cm } = this.plate;
    const breadth_cm = width_cm ?? length_cm;
    const scale = Math.min((height - 40) / length_cm, (width - 16) / breadth_cm);
    const x = (ml) => Math.min(Math.max(width / 2 + ml * scale, 5), width - 5);
    const y = (ap) => Math.min(Math.max(height / 2 - ap * scale, 5), height - 5);
    const [left, right, front, back] = [x(-breadth_cm / 2), x(breadth_cm / 2), y(length_cm / 2), y(-length_cm / 2)];

    for (const side of [-1, 1]) foot(pen, x((side * breadth_cm) / 4), y(0), -side, length_cm * scale, (breadth_cm * scale) / 2);
    sheet.line(left, y(0), right, y(0), COLOUR.line);
    sheet.line(x(0), front, x(0), back, COLOUR.line);
    for (const edge of [front, back]) sheet.line(left, edge, right, edge, COLOUR.level, [4, 4]);
    for (const edge of width_cm ? [left, right] : []) sheet.line(edge, front, edge, back, COLOUR.level, [4, 4]);
    sheet.text(`front, ${number(length_cm / 2)} cm`, x(0), front - 10, COLOUR.level, "center");
    sheet.text("+ML", right - 3, y(0) - 8, COLOUR.dim, "right");
    sheet.text("back", x(0), back + 11, COLOUR.level, "center");

    const place = this.place(view);
    if (!place) return;
    const history = view.histories.get(this.plate.name);
    const [aps, mls] = ["cop_ap_cm", "cop_ml_cm"].map((label, axis) => {
      const points = [];
      history.each(history.channels.indexOf(label), view.now - TRAIL_S, (t, low, high, follows) => {
        points.push({ t, follows, cm: (low + high) / 2 - place.centre[axis] });
      });
      return points;
    });
    pen.lineWidth = 1.6;
    for (let i = 1; i < Math.min(aps.length, mls.length); i++) {
      if (!aps[i].follows) continue;
      pen.globalAlpha = Math.min(1.15 - (view.now - aps[i].t) / TRAIL_S, 1);
      sheet.line(x(mls[i - 1].cm), y(aps[i - 1].cm), x(mls[i].cm), y(aps[i].cm), COLOUR.trace);
    }
    pen.globalAlpha = pen.lineWidth = 1;
    sheet.dot(x(place.ml), y(place.ap), 4.5, COLOUR[place.tone]);
  }
}

// A sole, for orientation only. Its points are in foot lengths, with the big toe at positive x.
function foot(pen, x, y, side, length, room) {
  pen.save();
  pen.translate(x, y);
  pen.scale(side * Math.min(length, room / 0.42), -length);
  pen.beginPath();
  pen.moveTo(-0.01, -0.5);
  pen.bezierCurveTo(0.13, -0.5, 0.13, -0.34, 0.09, -0.2);
  pen.bezierCurveTo(0.05, -0.04, 0.17, 0.06, 0.17, 0.24);
  pen.bezierCurveTo(0.17, 0.4, 0.16, 0.5, 0.07, 0.5);
  pen.bezierCurveTo(-0.06, 0.5, -0.19, 0.34, -0.18, 0.14);
  pen.bezierCurveTo(-0.17, -0.04, -0.13, -0.16, -0.13, -0.34);
  pen.bezierCurveTo(-0.13, -0.45, -0.08, -0.5, -0.01, -0.5);
  pen.fillStyle = `${COLOUR.line}99`;
  pen.fill();
  pen.restore();
}
