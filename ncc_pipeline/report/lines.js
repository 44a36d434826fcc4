// The lines of a panel, which both views draw. In each of its columns, a NaN follows each line.

const floats = base64 => new Float32Array(Uint8Array.from(atob(base64), letter => letter.charCodeAt(0)).buffer);

function linesOf(panel) {
  const columns = Object.fromEntries(Object.entries(panel.columns).map(([name, values]) => [name, floats(values)]));
  let next = 0;
  return panel.ids.map((id, number) => {
    const first = next;
    while (!isNaN(columns.x[next])) next++;
    return { id, number, ...columns, first, last: next++ - 1 };
  });
}

// The range of each axis that holds these lines, with a margin of this share.
function viewOf(lines, axes, share) {
  return axes.map(axis => {
    let low = Infinity, high = -Infinity;
    for (const line of lines) {
      for (let vertex = line.first; vertex <= line.last; vertex++) {
        low = Math.min(low, line[axis][vertex]);
        high = Math.max(high, line[axis][vertex]);
      }
    }
    const margin = (high - low) * share || 1;
    return low <= high ? [low - margin, high + margin] : [0, 1];
  });
}

const PAIR_COLOUR = "#000000", RIVAL_COLOUR = "#e00000";
const aboutLink = rivals => `The link's two fragments are black, and ${rivals.length ? "their rivals red" : "have no rivals"}.`;
