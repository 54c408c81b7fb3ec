// Draws a slider's figure with plotly if the page has it, and otherwise as a plain picture.
// A notebook that is exported to HTML has no plotly, and may be read with no network.
(place, figure) => {
  place.replaceChildren();
  if (window.Plotly) return Plotly.newPlot(place, { ...figure, config: { displayModeBar: false, responsive: true } });
  const { xaxis, yaxis, sliders: [{ steps, active, currentvalue }] } = figure.layout;
  const log = yaxis.type === "log";
  const add = (parent, tag, attributes, text = "") => {
    const child = document.createElementNS(tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI, tag);
    for (const name in attributes) child.setAttribute(name, attributes[name]);
    child.textContent = text;
    return parent.appendChild(child);
  };
  const scale = ([low, high], from, to) => (value) => from + ((to - from) * (value - low)) / (high - low || 1);
  const ticks = ([low, high], least) => {
    const rough = Math.abs(high - low || 1) / 8, power = 10 ** Math.floor(Math.log10(rough));
    const step = Math.max(least, [1, 2, 5, 10].find((m) => m * power >= rough) * power);
    const first = Math.ceil(Math.min(low, high) / step), count = Math.floor(Math.max(low, high) / step) - first + 1;
    return Array.from({ length: count }, (_, k) => +((first + k) * step).toPrecision(12));
  };
  const brief = (value) => (`${value}`.length > 6 ? value.toExponential() : value);
  const x = scale(xaxis.range, 70, 690), y = scale(yaxis.range, 300, 10);
  const dashes = { dash: "9 6", dot: "2 4", dashdot: "9 4 2 4" };
  const pen = ({ line }) => ({ fill: "none", stroke: line.color, "stroke-width": 2, "stroke-dasharray": dashes[line.dash] ?? "none" });
  place.style.cssText = "max-width: 700px; background: white; color: #333; font: 13px sans-serif";
  const legend = add(place, "div", {});
  const picture = add(place, "svg", { viewBox: "0 0 700 345", "text-anchor": "middle", fill: "#333" });
  for (const t of ticks(xaxis.range, 0)) {
    add(picture, "path", { d: `M${x(t)} 10V300`, stroke: "#e8e8e8" });
    add(picture, "text", { x: x(t), y: 316 }, t);
  }
  for (const t of ticks(yaxis.range, log && yaxis.range[1] - yaxis.range[0] > 2 ? 1 : 0)) {
    add(picture, "path", { d: `M70 ${y(t)}H690`, stroke: "#e8e8e8" });
    add(picture, "text", { x: 64, y: y(t) + 4, "text-anchor": "end" }, brief(log ? +(10 ** t).toPrecision(2) : t));
  }
  add(picture, "text", { x: 380, y: 338 }, xaxis.title.text);
  add(picture, "text", { transform: "translate(12 155) rotate(-90)" }, yaxis.title.text);
  const frame = add(picture, "svg", { x: 70, y: 10, width: 620, height: 290, viewBox: "70 10 620 290" });
  const curves = figure.data.map((trace) => {
    const entry = add(legend, "span", { style: "display: inline-block; margin-right: 1.5em" });
    add(add(entry, "svg", { width: 36, height: 8 }), "path", { d: "M0 4H30", ...pen(trace) });
    entry.append(trace.name);
    return add(frame, "path", { class: "curve", ...pen(trace) });
  });
  const label = add(place, "label", {}), value = add(label, "div", {});
  const handle = add(label, "input", { type: "range", min: 0, max: steps.length - 1, value: active, style: "width: 98%" });
  handle.oninput = () => {
    const { label, args: [{ x: xs, y: ys }] } = steps[handle.value];
    value.textContent = currentvalue.prefix + label;
    curves.forEach((curve, i) => {
      const heights = ys[i].map((v) => y(log ? Math.log10(v) : (v ?? NaN)));
      const move = (k) => (isFinite(heights[k - 1]) ? "L" : "M");
      curve.setAttribute("d", heights.map((h, k) => (isFinite(h) ? `${move(k)}${x(xs[i][k])} ${h}` : "")).join(""));
    });
  };
  handle.oninput();
}
