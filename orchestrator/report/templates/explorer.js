// The report's sliders and plots. User-supplied names are inserted only as text, never as markup.

const explorer = document.getElementById("explorer");
const { inputs, outputs, tasks, target, zScore, program, violations, isLarge } = JSON.parse(explorer.dataset.model);
const note = explorer.querySelector(".note");
const point = inputs.map((input) => input.start);
const WIDTH = 380, HEIGHT = 220, LEFT = 58, RIGHT = 366, TOP = 8, BOTTOM = 178;
let predict, isScheduled = false, task = tasks.indexOf(target);
let activeInput = Math.max(inputs.findIndex((input) => !input.labels), 0);

function addElement(parent, tag, attributes = {}, text = "") {
  const namespace = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
  const element = parent.appendChild(document.createElementNS(namespace, tag));
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

const formatHeading = (name, unit) =>
  !unit || name.endsWith(`[${unit}]`) || name.endsWith(`(${unit})`) ? name : `${name} [${unit}]`;

function formatNumber(value, digits = 4) {
  const rounded = +value.toPrecision(digits), size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

// Return [value, interval] as text, with enough digits to distinguish `low` from `high`.
function formatEstimate(mean, low, high, unit) {
  if (Number.isNaN(mean)) return ["no prediction", ""];
  if (high === Infinity) {
    return ["no interval", `Runs are expected to fail here. The extrapolation is ${formatNumber(mean, 3)} ${unit ?? ""}`];
  }
  const requiredDigits = 2 + Math.floor(Math.log10(Math.max(-low, high) / (high - low)));
  const digits = Math.min(Math.max(requiredDigits || 0, 3), 7);
  const [meanText, lowText, highText] = [mean, low, high].map((value) => formatNumber(value, digits));
  return [unit ? `${meanText} ${unit}` : meanText, `95% from ${lowText} to ${highText}`];
}

function computeTicks(low, high, minStep = 0) {
  const targetStep = Math.max((high - low) / 6, minStep), power = 10 ** Math.floor(Math.log10(targetStep));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= targetStep), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function createAxis(values, from, to, isLog) {
  const scale = isLog ? Math.log10 : (value) => value, finite = values.filter(Number.isFinite).map(scale);
  let low = finite.reduce((a, b) => Math.min(a, b), Infinity);
  let high = finite.reduce((a, b) => Math.max(a, b), -Infinity);
  if (!finite.length) low = high = 0;
  const margin = 0.03 * (high - low > 1e-12 * Math.abs(low) ? high - low : Math.abs(low) || 1);
  [low, high] = [low - margin, high + margin];
  const toPixel = (value) => from + ((to - from) * (scale(value) - low)) / (high - low);
  if (!isLog) return { toPixel, ticks: computeTicks(low, high) };
  if (high - low < 0.8) return { toPixel, ticks: computeTicks(10 ** low, 10 ** high) };
  const decades = computeTicks(Math.floor(low), high, 1).map((exponent) => 10 ** exponent);
  const ticks = high - low > 2 ? decades : decades.flatMap((tick) => [tick, 2 * tick, 5 * tick]);
  return { toPixel, ticks: ticks.filter((tick) => scale(tick) >= low && scale(tick) <= high) };
}

// The vertical axis spans the runs, so that it stays fixed while the prediction changes.
function drawPlot(svg, output, xInput, xs, [mean, low, high], marker) {
  svg.replaceChildren();
  const x = createAxis(xInput.labels ? [-0.5, xs.length - 0.5] : [...xs, marker?.[0]], LEFT, RIGHT, xInput.log);
  const y = createAxis([...output.ranges[task], ...low, ...high, marker?.[1]], BOTTOM, TOP);
  for (const tick of y.ticks) {
    addElement(svg, "path", { class: "grid", d: `M${LEFT},${y.toPixel(tick)}H${RIGHT}` });
    addElement(svg, "text", { x: LEFT - 5, y: y.toPixel(tick) + 4, "text-anchor": "end" }, formatNumber(tick, 12));
  }
  const isDiscrete = xInput.labels || xInput.integer;
  for (const tick of xInput.labels && xs.length < 7 ? xs : x.ticks) {
    const text = xInput.labels ? xInput.labels[tick]?.slice(0, 12) : formatNumber(tick, 12);
    if (!isDiscrete || Number.isInteger(tick)) addElement(svg, "text", { x: x.toPixel(tick), y: BOTTOM + 16 }, text);
  }
  addElement(svg, "text", { x: (LEFT + RIGHT) / 2, y: HEIGHT - 6 }, formatHeading(xInput.name, xInput.unit));
  const getEdge = (k, side) => (x.toPixel(xs[k]) + x.toPixel(xs[k + side] ?? xs[k])) / 2;
  const failures = [...xs.keys()].filter((k) => high[k] === Infinity);
  const spans = failures.map((k) => `M${getEdge(k, -1)},${TOP}H${getEdge(k, 1)}V${BOTTOM}H${getEdge(k, -1)}z`);
  if (spans.length) {
    const region = addElement(svg, "path", { class: "failure", d: spans.join("") });
    addElement(region, "title", {}, "Runs are expected to fail");
  }
  const finite = [...xs.keys()].filter((k) => Number.isFinite(mean[k] + low[k] + high[k]));
  const formatPoint = (values, k) => `${x.toPixel(xs[k])},${y.toPixel(values[k])}`;
  if (isDiscrete) {
    const bars = finite.map((k) => `M${formatPoint(low, k)}L${formatPoint(high, k)}`);
    addElement(svg, "path", { class: "bars", d: bars.join("") });
    addElement(svg, "path", { class: "dots", d: finite.map((k) => `M${formatPoint(mean, k)}h0`).join("") });
  } else {
    const segments = []; // of consecutive indices, so that no band crosses a failure region
    finite.forEach((k, j) => (finite[j - 1] === k - 1 ? segments.at(-1).push(k) : segments.push([k])));
    for (const segment of segments) {
      const toPoints = (values) => segment.map((k) => formatPoint(values, k));
      addElement(svg, "polygon", { points: [...toPoints(low), ...toPoints(high).reverse()].join(" ") });
      addElement(svg, "polyline", { points: toPoints(mean).join(" ") });
    }
  }
  if (marker?.every(Number.isFinite)) {
    addElement(svg, "circle", { cx: x.toPixel(marker[0]), cy: y.toPixel(marker[1]), r: 4.5 });
  }
}

const figures = outputs.map((output) => {
  const figure = addElement(explorer.querySelector(".predictions"), "figure");
  const caption = addElement(figure, "figcaption");
  addElement(caption, "span", {}, output.at ? formatHeading(output.name, output.unit) : output.name);
  const texts = [addElement(caption, "strong"), addElement(caption, "small")];
  return { figure, texts, svg: addElement(figure, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img" }) };
});

function updateFigures() {
  const xInput = inputs[activeInput], stride = xInput.labels ? 1 : Math.ceil(xInput.stops.length / 51);
  const xs = xInput.stops.filter((_, k) => k % stride === 0);
  const slice = xs.map((value) => point.map((fixed, j) => (j === activeInput ? value : fixed)));
  outputs.forEach((output, index) => {
    const { figure, texts, svg } = figures[index];
    const results = predict(output.at ? [point] : [point, ...slice], index, task, zScore);
    const prediction = results.slice(0, 3), violated = violations.filter((_, k) => !results[3 + k][0][0]);
    note.textContent = violated.length ? `No prediction: this point has ${violated.join(", and ")}.` : "";
    const atPoint = (figure.prediction = prediction.map((rows) => rows[0]));
    if (output.at) {
      texts[1].textContent = atPoint[2].includes(Infinity) ? "Runs are expected to fail here, in the red range." : "";
      drawPlot(svg, output, { name: output.along ?? "", unit: output.unit_along, log: output.log }, output.at, atPoint);
    } else {
      formatEstimate(...atPoint.flat(), output.unit).forEach((text, k) => (texts[k].textContent = text));
      drawPlot(svg, output, xInput, xs, prediction.map((rows) => rows.slice(1).flat()), [point[activeInput], atPoint[0][0]]);
    }
  });
}

// Coalesce updates: a slider fires events faster than a large model can predict.
function scheduleUpdate() {
  if (isScheduled || !predict) return;
  isScheduled = true;
  explorer.setAttribute("aria-busy", true);
  setTimeout(() => {
    isScheduled = false;
    updateFigures();
    explorer.setAttribute("aria-busy", false);
  });
}

function addSelect(row, labels, selectedIndex, onChange) {
  const select = addElement(row, "select", { "aria-label": row.textContent });
  labels.forEach((label, value) => addElement(select, "option", { value }, label));
  select.value = selectedIndex;
  select.onchange = () => onChange(+select.value);
  return select;
}

function addRow(name) {
  const row = addElement(explorer.querySelector(".controls"), "div");
  addElement(row, "span", {}, name);
  return row;
}

if (tasks.length > 1) addSelect(addRow("task"), tasks, task, (value) => ((task = value), scheduleUpdate()));
inputs.forEach((input, j) => {
  const name = formatHeading(input.name, input.unit), row = addRow(name);
  const field = input.labels
    ? addSelect(row, input.labels, point[j], setValue)
    : addElement(row, "input", { type: "number", step: input.integer ? 1 : "any", "aria-label": name });
  const slider = addElement(row, "input", { type: "range", max: input.stops.length - 1, "aria-label": name });
  function showValue() {
    field.value = point[j];
    slider.value = Math.max(input.stops.findLastIndex((stop) => stop <= point[j]), 0);
  }
  function setValue(value) {
    if (Number.isFinite(value)) [point[j], activeInput] = [input.integer ? Math.round(value) : value, j];
    showValue();
    scheduleUpdate();
  }
  slider.oninput = () => setValue(input.stops[slider.value]);
  if (!input.labels) field.onchange = () => setValue(field.valueAsNumber);
  showValue();
});

async function loadModel() {
  note.textContent = "Preparing the model…";
  try {
    predict = await loadPredictor(program);
    scheduleUpdate();
  } catch (error) {
    note.textContent = `This browser cannot run the model: ${error.message}`;
  }
}

// Factorising a large model blocks the page, so it waits for a click.
if (isLarge) {
  note.textContent = "This model takes some seconds to prepare. ";
  addElement(note, "button", {}, "Start").onclick = loadModel;
} else loadModel();
