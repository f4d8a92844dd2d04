// A line plot of recent samples, whose legend follows the pointer.

import { span } from "./format.js";

const margin = { left: 54, right: 6, top: 8, bottom: 20 };

function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

// The least round number that is not below value, and whose half is round too.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value);
}

export class Plot {
  #samples = [];
  #pointer = null;

  // series maps each field of a sample to its label. floor is the least top of the axis.
  constructor(section, { series, format, floor }) {
    Object.assign(this, { series: Object.entries(series), format, floor });
    this.legend = document.createElement("div");
    this.legend.className = "legend";
    this.svg = shape("svg", { role: "img", "aria-label": section.textContent });
    section.append(this.legend, this.svg);

    const point = (x) => {
      this.#pointer = x;
      this.#draw();
    };
    this.svg.addEventListener("pointermove", (event) => point(event.clientX - this.svg.getBoundingClientRect().left));
    this.svg.addEventListener("pointerleave", () => point(null));
    new ResizeObserver(() => this.#draw()).observe(this.svg);
  }

  show(samples) {
    this.#samples = samples;
    this.#draw();
  }

  #draw() {
    const samples = this.#samples;
    const { width, height } = this.svg.getBoundingClientRect();
    const [left, right, bottom] = [margin.left, width - margin.right, height - margin.bottom];
    const end = samples.at(-1)?.time ?? 0;
    const covered = (end - (samples[0]?.time ?? 0)) / 1000;
    const shownSeconds = [30, 60, 120].find((s) => s >= covered) ?? 300;
    const peak = roundUp(Math.max(this.floor, ...samples.flatMap((s) => this.series.map(([field]) => s[field] ?? 0))));
    const x = (sample) => right - ((end - sample.time) / 1000 / shownSeconds) * (right - left);
    const y = (value) => bottom - (value / peak) * (bottom - margin.top);

    const shapes = [0, peak / 2, peak].flatMap((value) => [
      shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, this.format(value)),
    ]);
    shapes.push(
      shape("text", { x: left, y: height - 4 }, `${span(shownSeconds)} ago`),
      shape("text", { x: right, y: height - 4, "text-anchor": "end" }, "now"),
    );
    this.series.forEach(([field], index) => {
      // A missing value breaks the line, and a lone one still shows as a dot.
      const steps = samples.map((sample, i) => {
        if (sample[field] === undefined) return "";
        const at = `${x(sample).toFixed(1)} ${y(sample[field]).toFixed(1)}`;
        return samples[i - 1]?.[field] === undefined ? `M${at}h0` : `L${at}`;
      });
      shapes.push(shape("path", { class: `series-${index}`, d: steps.join("") }));
    });

    let chosen = samples.at(-1);
    if (this.#pointer !== null && chosen) {
      chosen = samples.find((sample) => x(sample) >= this.#pointer) ?? chosen;
      shapes.push(
        shape("line", { class: "cursor", x1: x(chosen), x2: x(chosen), y1: margin.top, y2: bottom }),
        shape("text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, new Date(chosen.time).toLocaleTimeString()),
      );
    }
    this.svg.replaceChildren(...shapes);
    this.legend.replaceChildren(...this.series.map(([field, label], index) => {
      const entry = document.createElement("span");
      entry.className = `series-${index}`;
      entry.textContent = `${label} ${chosen?.[field] === undefined ? "–" : this.format(chosen[field])}`;
      return entry;
    }));
  }
}
