// The scene from above, on two canvases: fragments, and trajectories. A slider sets the instant.

const TRAIL_SECONDS = 4, PLAYING_SPEED = 4, NEAR_PIXELS = 8;

// Where a line is at an instant, as a fractional vertex.
function vertexAt({ seconds, first, last }, instant) {
  let vertex = first;
  while (vertex < last && seconds[vertex + 1] <= instant) vertex++;
  return vertex < last ? vertex + Math.max(0, instant - seconds[vertex]) / (seconds[vertex + 1] - seconds[vertex]) : last;
}

const valueAt = (values, at) => values[Math.floor(at)] + (at % 1) * (values[Math.ceil(at)] - values[Math.floor(at)]);

// Returns a function that shows a link, given the ids of its two fragments and of their rivals.
async function showView(view) {
  const [slider, play, clock, notice] = ["slider", "play", "clock", "notice"].map(id => document.getElementById(id));
  const canvases = [...document.querySelectorAll("#diagram canvas")], panels = view.panels.map(linesOf);
  const [[, lastSecond]] = viewOf(panels.flat(), ["seconds"], 1e-9), up = view.yDown ? 1 : -1;
  const backdrops = canvases.map(() => document.createElement("canvas"));
  let middle, scale, instant = null, marked = new Map(), playing = false;

  const toScreen = (x, y) => [(x - middle[0]) * scale + canvases[0].width / 2, up * (y - middle[1]) * scale + canvases[0].height / 2];

  function fit(lines, share) {
    const ranges = viewOf(lines, ["x", "y"], share);
    middle = ranges.map(([low, high]) => (low + high) / 2);
    scale = Math.min(...ranges.map(([low, high], axis) => [canvases[0].width, canvases[0].height][axis] / (high - low)));
  }

  // Observed stretches in the line's colour, and filled ones dotted in black.
  function stroke(pen, line, from, to, colour, width) {
    for (const filled of [false, true]) {
      pen.beginPath();
      let joined = false;
      for (let at = from; at < to; at = Math.floor(at) + 1) {
        const next = Math.min(Math.floor(at) + 1, to);
        const wanted = Boolean(line.filled[Math.floor(at)] || line.filled[Math.ceil(next)]) === filled;
        if (wanted && !joined) pen.moveTo(...toScreen(valueAt(line.x, at), valueAt(line.y, at)));
        if (wanted) pen.lineTo(...toScreen(valueAt(line.x, next), valueAt(line.y, next)));
        joined = wanted;
      }
      pen.setLineDash(filled ? [2 * width, 2 * width] : []);
      Object.assign(pen, { strokeStyle: filled ? "#000" : colour, lineWidth: width * devicePixelRatio });
      pen.stroke();
    }
  }

  function arrow(pen, [x, y, vx, vy], colour) {
    pen.save();
    pen.translate(...toScreen(x, y));
    pen.rotate(Math.atan2(up * vy, vx));
    pen.scale(devicePixelRatio, devicePixelRatio);
    const shape = new Path2D("M9,0L-6,6L-6,-6Z");
    pen.setLineDash([]);
    Object.assign(pen, { fillStyle: colour, strokeStyle: "#fff", lineWidth: 1.5 });
    pen.fill(shape);
    pen.stroke(shape);
    pen.restore();
  }

  function scaleBar(pen) {
    const length = 10 ** Math.floor(Math.log10(pen.canvas.width / 3 / scale)), bottom = pen.canvas.height - 10;
    Object.assign(pen, { fillStyle: "#1c2530", font: `${13 * devicePixelRatio}px system-ui` });
    pen.fillRect(10, bottom, length * scale, 2);
    pen.fillText(`${Number(length.toPrecision(1))} ${{ metres: "m", feet: "ft" }[view.units] ?? "px"}`, 10, bottom - 6);
  }

  const colourOf = line => view.colours[line.number % view.colours.length];

  function drawAll() {
    backdrops.forEach((backdrop, panel) => {
      Object.assign(backdrop, { width: canvases[0].width, height: canvases[0].height });
      for (const line of panels[panel]) stroke(backdrop.getContext("2d"), line, line.first, line.last, colourOf(line), 1);
    });
    drawInstant();
  }

  function drawInstant() {
    canvases.forEach((canvas, panel) => {
      const pen = canvas.getContext("2d");
      pen.clearRect(0, 0, canvas.width, canvas.height);
      pen.globalAlpha = instant === null ? 1 : 0.12;
      pen.drawImage(backdrops[panel], 0, 0);
      pen.globalAlpha = 1;
      const present = panels[panel].filter(({ seconds, first, last }) => instant !== null && seconds[first] <= instant && instant <= seconds[last]);
      for (const line of present) {
        const at = vertexAt(line, instant);
        stroke(pen, line, vertexAt(line, instant - TRAIL_SECONDS), at, colourOf(line), 2);
        pen.fillStyle = colourOf(line);
        pen.beginPath();
        pen.arc(...toScreen(valueAt(line.x, at), valueAt(line.y, at)), 4 * devicePixelRatio, 0, 7);
        pen.fill();
      }
      canvas.dataset.present = present.length;
      if (panel) {
        view.entries.forEach(gate => arrow(pen, gate, "#00a000"));
        view.exits.forEach(gate => arrow(pen, gate, "#d00000"));
      } else {
        marked.forEach((colour, line) => stroke(pen, line, line.first, line.last, colour, 3));
      }
      scaleBar(pen);
    });
    clock.textContent = instant === null ? "all times" : `${instant.toFixed(1)} s`;
  }

  function setInstant(seconds) {
    instant = seconds;
    slider.value = seconds ?? 0;
    drawInstant();
  }

  function advance(before) {
    requestAnimationFrame(now => {
      if (!playing) return;
      setInstant(((instant ?? 0) + PLAYING_SPEED * Math.max(0, now - before) / 1000) % lastSecond);
      advance(now);
    });
  }

  function setPlaying(wanted) {
    playing = wanted;
    play.textContent = playing ? "Pause" : "Play";
    if (playing) advance(performance.now());
  }

  function reset() {
    for (const canvas of canvases) {
      Object.assign(canvas, { width: canvases[0].clientWidth * devicePixelRatio, height: canvas.clientHeight * devicePixelRatio });
    }
    [instant, marked] = [null, new Map()];
    document.getElementById("chosen").textContent = "";
    setPlaying(false);
    fit(panels.flat(), 0.03);
    drawAll();
  }

  function nearest(lines, [left, top]) {
    let found, least = NEAR_PIXELS * devicePixelRatio;
    for (const line of lines) {
      for (let vertex = line.first; vertex <= line.last; vertex++) {
        const [x, y] = toScreen(line.x[vertex], line.y[vertex]), distance = Math.hypot(x - left, y - top);
        if (distance < least) [found, least] = [line, distance];
      }
    }
    return found;
  }

  canvases.forEach((canvas, panel) => {
    const pointer = event => [event.offsetX * devicePixelRatio, event.offsetY * devicePixelRatio];
    const shift = (x, y) => { middle = [middle[0] + x / scale, middle[1] + up * y / scale]; };
    canvas.addEventListener("wheel", event => {
      event.preventDefault();
      const [x, y] = pointer(event), factor = Math.exp(-event.deltaY / 500);
      shift((x - canvas.width / 2) * (1 - 1 / factor), (y - canvas.height / 2) * (1 - 1 / factor));
      scale *= factor;
      drawAll();
    });
    canvas.addEventListener("pointermove", event => {
      if (event.buttons) {
        shift(-event.movementX * devicePixelRatio, -event.movementY * devicePixelRatio);
        drawAll();
      } else {
        notice.textContent = nearest(panels[panel], pointer(event))?.id ?? "";
      }
    });
    canvas.addEventListener("dblclick", reset);
  });
  slider.max = lastSecond;
  slider.addEventListener("input", () => setInstant(Number(slider.value)));
  play.addEventListener("click", () => setPlaying(!playing));
  addEventListener("resize", reset);
  reset();

  return (pair, rivals) => {
    const chosen = ids => panels[0].filter(line => ids.includes(line.id));
    marked = new Map([...chosen(rivals).map(line => [line, RIVAL_COLOUR]), ...chosen(pair).map(line => [line, PAIR_COLOUR])]);
    if (!marked.size) return;
    fit([...marked.keys()], 0.3);
    drawAll();
    setInstant(Math.max(0, ...chosen(pair).map(line => line.seconds[line.first])));
    document.getElementById("chosen").textContent = aboutLink(rivals);
    notice.scrollIntoView();
  };
}
