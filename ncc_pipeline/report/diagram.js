// The time-space diagram. An hour has too many lines for a browser, so only what is in view is drawn.

const MOST_LINES = 4000;  // in each panel
const MOST_VERTICES = 20000;
const HOVER_POINTS = 30;  // on a line, if there is room: Plotly shows a label only near a vertex

const asText = id => id.replaceAll("&", "&amp;").replaceAll("<", "&lt;");  // Plotly reads labels as HTML

// The stretch of each line that can touch the view.
function clipped(lines, [times, places]) {
  const touches = (values, vertex, [low, high]) =>
    Math.max(values[vertex], values[vertex + 1]) >= low && Math.min(values[vertex], values[vertex + 1]) <= high;
  const stretches = [];
  for (const line of lines) {
    const shows = vertex => touches(line.seconds, vertex, times) && touches(line.x, vertex, places);
    let { first, last } = line;
    while (first < last && !shows(first)) first++;
    while (first < last && !shows(last - 1)) last--;
    if (first < last) stretches.push({ ...line, first, last });
  }
  return stretches;
}

// One trace for each colour. `colourAt` gives that of a line at a vertex, or -1 to leave it out there.
function tracesOf(lines, colours, colourAt) {
  const traces = Array.from({ length: colours }, () => ({ x: [], y: [], text: [] }));
  for (const line of lines) {
    const { id, seconds, x, first, last } = line, label = asText(id), segments = last - first;
    const steps = Math.min(segments * Math.ceil(HOVER_POINTS / segments), Math.floor(MOST_VERTICES / lines.length));
    let open;
    const close = () => Object.values(open ?? {}).forEach(values => values.push(null));
    for (let step = 0; step <= steps; step++) {
      const place = first + step * segments / steps, before = Math.floor(place), after = Math.ceil(place);
      const between = values => values[before] + (place - before) * (values[after] - values[before]);
      const trace = traces[colourAt(line, before)];
      for (const each of new Set([open, trace].filter(Boolean))) {
        each.x.push(between(seconds));
        each.y.push(between(x));
        each.text.push(label);
      }
      if (trace !== open) close();
      open = trace;
    }
    close();
  }
  return traces;
}

// Returns a function that shows a link, given the ids of its two fragments and of their rivals.
async function showView(view, { data, layout }, options) {
  const [element, notice, lane, colouring, scale] =
    ["diagram", "notice", "lane", "colouring", "scale"].map(id => document.getElementById(id));
  const panels = view.panels.map(linesOf), colours = view.colours.length;
  const axes = ["x", "y"].map(letter => Object.keys(layout).filter(name => name.startsWith(`${letter}axis`)));

  function colourAt(line, vertex) {
    if (lane.value !== "" && line.lane[vertex] !== Number(lane.value)) return -1;
    if (colouring.value !== "speed") return line.number % colours;
    return Math.min(colours - 1, Math.floor(line.speed[vertex] / view.topSpeed * colours));
  }

  async function draw() {
    const ranges = axes.map(([name]) => element.layout[name].range);
    const inView = panels.map(lines => clipped(lines, ranges));
    const shown = inView.map(lines => {
      const count = Math.min(lines.length, MOST_LINES);
      return Array.from({ length: count }, (_, place) => lines[Math.floor(place * lines.length / count)]);
    });
    const traces = shown.flatMap(lines => tracesOf(lines, colours, colourAt));
    const palette = colouring.value === "speed" ? view.speedColours : view.colours;
    await Plotly.restyle(element, {
      ...Object.fromEntries(["x", "y", "text"].map(key => [key, traces.map(trace => trace[key])])),
      "line.color": traces.map((_, place) => palette[place % colours]),
    });
    const [some, all] = [shown, inView].map(each => each.flat().length.toLocaleString("en"));
    notice.textContent = some === all ? "" : `Showing ${some} of the ${all} lines in view. Zoom in to see them all.`;
    scale.hidden = colouring.value !== "speed";
  }

  const spanOf = (lines, share) => viewOf(lines, ["seconds", "x"], share);
  spanOf(panels.flat(), 0.02).forEach((range, axis) => axes[axis].forEach(name => { layout[name].range = [...range]; }));
  // Autoscaling would fit what is drawn, and not the whole.
  await Plotly.newPlot(element, data, layout, { ...options, doubleClick: "reset", modeBarButtonsToRemove: ["autoScale2d"] });
  await draw();
  element.on("plotly_relayout", draw);
  for (const choice of [lane, colouring]) choice.addEventListener("change", draw);

  const marks = (ids, color) => panels.flatMap((lines, panel) => {
    const fragments = panel % 2 ? [] : lines.filter(line => ids.includes(line.id));  // the trajectories are on the right
    return fragments.map(line => {
      const vertices = Array.from({ length: line.last - line.first + 1 }, (_, step) => line.first + step);
      const path = "M" + vertices.map(vertex => `${line.seconds[vertex]},${line.x[vertex]}`).join("L");
      const { xaxis, yaxis } = data[panel * colours];
      return { line, shape: { type: "path", path, xref: xaxis, yref: yaxis, line: { color, width: 3 } } };
    });
  });
  return async (pair, rivals) => {
    const marked = [...marks(pair, PAIR_COLOUR), ...marks(rivals, RIVAL_COLOUR)];
    if (!marked.length) return;
    const span = spanOf(marked.map(mark => mark.line), 0.2);
    const ranges = span.flatMap((range, axis) => axes[axis].map(name => [`${name}.range`, [...range]]));
    await Plotly.relayout(element, { ...Object.fromEntries(ranges), shapes: marked.map(mark => mark.shape) });
    document.getElementById("chosen").textContent = aboutLink(rivals);
    notice.scrollIntoView();
  };
}
