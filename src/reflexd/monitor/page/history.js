// The last seconds of one stream: for each bucket of time, each channel's least and greatest value.

export const WINDOW_S = 12;

export class History {
  constructor({ channels, units, rate_hz }) {
    this.channels = channels;
    this.units = units;
    this.gap = Math.max(0.1, 3 / (rate_hz || 1));
    this.blocks = [];
  }

  add(block) {
    if (block.low.length !== this.channels.length) return; // The layout is about to change.
    this.blocks.push({ ...block, faults: new Map(block.faults) });
    const newest = block.t.at(-1);
    this.blocks = this.blocks.filter((b) => b.t[0] <= newest && newest - b.t.at(-1) <= WINDOW_S);
  }

  // Calls visit(t, low, high, follows) for each bucket that has a value, oldest first.
  each(channel, since, visit) {
    let last = -Infinity;
    for (const { t, low, high } of this.blocks) {
      for (let i = 0; i < t.length; i++) {
        if (t[i] < since || low[channel][i] === null || high[channel][i] === null) {
          last = -Infinity;
        } else {
          visit(t[i], low[channel][i], high[channel][i], t[i] - last < this.gap);
          last = t[i];
        }
      }
    }
  }

  // [Infinity, -Infinity] if there is no value.
  range(channel, since) {
    let least = Infinity, most = -Infinity;
    this.each(channel, since, (_, low, high) => {
      least = Math.min(least, low);
      most = Math.max(most, high);
    });
    return [least, most];
  }

  // NaN, unless the newest bucket is recent and has a value.
  latest(channel, now) {
    const block = this.blocks.at(-1);
    if (!block || now - block.t.at(-1) > 1 + this.gap) return NaN;
    return ((block.low[channel].at(-1) ?? NaN) + (block.high[channel].at(-1) ?? NaN)) / 2;
  }

  // A fault too brief for the status to catch.
  recentFault(channel, now) {
    const label = this.channels[channel];
    return this.blocks.findLast((b) => now - b.t.at(-1) < 1 && b.faults.has(label))?.faults.get(label);
  }
}
