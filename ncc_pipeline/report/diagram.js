// The time-space diagram. An hour has too many lines for a browser, so only what is in view is drawn.

const MOST_LINES = 4000;  // in each panel
const MOST_VERTICES = 20000;
const HOVER_POINTS = 30;  // on a line, if there is room: Plotly shows a label only near a vertex

const floats = base64 => new Float32Array(Uint8Array.from(atob(base64), letter => letter.charCodeAt(0)).buffer);
const asText = id => id.replaceAll("&", "&amp;").replaceAll("<", "&lt;");  // Plotly reads labels as HTML

// In a panel's arrays, a NaN follows each line.
function linesOf(panel) {
  const seconds = floats(panel.seconds), x = floats(panel.x);
  let next = 0;
  return panel.ids.map((id, number) => {
    const first = next;
    while (!isNaN(x[next])) next++;
    return { id, number, seconds, x, first, last: next++ - 1 };
  });
}

// The ranges of time and place that hold these lines, with a margin of this share.
function viewOf(lines, share) {
  return ["seconds", "x"].map(axis => {
    let low = Infinity, high = -Infinity;
    for (const line of lines) {
      for (let vertex = line.first; vertex <= line.last; vertex++) {
        low = Math.min(low, line[axis][vertex]);
        high = Math.max(high, line[axis][vertex]);
      }
    }
    const margin = 1 + (high - low) * share;
    return low <= high ? [low - margin, high + margin] : [0, 1];
  });
}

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

// One trace for each colour.
function tracesOf(lines, colours) {
  const traces = Array.from({ length: colours }, () => ({ x: [], y: [], text: [] }));
  for (const { id, number, seconds, x, first, last } of lines) {
    const trace = traces[number % colours], label = asText(id);
    const segments = last - first;
    const steps = Math.min(segments * Math.ceil(HOVER_POINTS / segments), Math.floor(MOST_VERTICES / lines.length));
    for (let step = 0; step <= steps; step++) {
      const place = first + step * segments / steps, before = Math.floor(place), after = Math.ceil(place);
      const between = values => values[before] + (place - before) * (values[after] - values[before]);
      trace.x.push(between(seconds));
      trace.y.push(between(x));
      trace.text.push(label);
    }
    for (const values of Object.values(trace)) values.push(null);
  }
  return traces;
}

// Returns a function that zooms to some fragments, given their ids.
async function showDiagram(element, notice, { data, layout }, encodedPanels, options) {
  const panels = encodedPanels.map(linesOf), colours = data.length / panels.length;
  const axes = ["x", "y"].map(letter => Object.keys(layout).filter(name => name.startsWith(`${letter}axis`)));

  async function draw() {
    const view = axes.map(([name]) => element.layout[name].range);
    const inView = panels.map(lines => clipped(lines, view));
    const shown = inView.map(lines => {
      const count = Math.min(lines.length, MOST_LINES);
      return Array.from({ length: count }, (_, place) => lines[Math.floor(place * lines.length / count)]);
    });
    const traces = shown.flatMap(lines => tracesOf(lines, colours));
    await Plotly.restyle(element, Object.fromEntries(["x", "y", "text"].map(key => [key, traces.map(trace => trace[key])])));
    const [some, all] = [shown, inView].map(each => each.flat().length.toLocaleString("en"));
    notice.textContent = some === all ? "" : `Showing ${some} of the ${all} lines in view. Zoom in to see them all.`;
  }

  viewOf(panels.flat(), 0.02).forEach((range, axis) => axes[axis].forEach(name => { layout[name].range = [...range]; }));
  // Autoscaling would fit what is drawn, and not the whole.
  await Plotly.newPlot(element, data, layout, { ...options, doubleClick: "reset", modeBarButtonsToRemove: ["autoScale2d"] });
  await draw();
  element.on("plotly_relayout", draw);

  const fragments = panels.filter((_, panel) => panel % 2 === 0).flat();  // the trajectories are on the right
  return ids => {
    const wanted = fragments.filter(line => ids.includes(line.id));
    if (!wanted.length) return;
    const ranges = viewOf(wanted, 0.2).flatMap((range, axis) => axes[axis].map(name => [`${name}.range`, [...range]]));
    Plotly.relayout(element, Object.fromEntries(ranges));
    notice.scrollIntoView();
  };
}
