// Where to draw nodes: stress majorization (Gansner, Koren and North, 2004) brings distances on
// the page close to those in the graph. It starts from the last layout, so a picture keeps its shape.

const ROUNDS = 150;
const ALWAYS_NAMED = 15; // more names over discs would hide the picture
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

/** Shortest paths, where an edge is short if its ends share many neighbours. */
function distances(n, links) {
  const near = Array.from({ length: n }, (_, u) => new Set([u]));
  for (const [u, v] of links) {
    near[u].add(v);
    near[v].add(u);
  }
  const far = near.map((mine, u) =>
    near.map((theirs, v) => {
      if (u === v || !mine.has(v)) return u === v ? 0 : Infinity;
      const shared = [...mine].filter((w) => theirs.has(w)).length;
      return 2 - shared / (mine.size + theirs.size - shared);
    }),
  );
  for (let via = 0; via < n; via++) {
    for (const row of far) {
      for (let v = 0; v < n; v++) row[v] = Math.min(row[v], row[via] + far[via][v]);
    }
  }
  const apart = Math.max(...far.flat().filter(Number.isFinite)) + 1;
  return far.map((row) => row.map((distance) => Math.min(distance, apart)));
}

/** `known` has a point, or nothing, for each node; `links` are pairs of places in it. */
export function arrange(known, links) {
  const far = distances(known.length, links);
  const points = known.map((point, u) => {
    const neighbour = links.find((link) => link.includes(u) && link.some((v) => known[v]));
    const [x, y] = point ?? neighbour?.map((v) => known[v]).find(Boolean) ?? [0, 0];
    const step = point ? 0 : Math.sqrt(u + 1) / 3;
    return [x + step * Math.cos(u * GOLDEN_ANGLE), y + step * Math.sin(u * GOLDEN_ANGLE)];
  });
  for (let round = 0; round < ROUNDS && points.length > 1; round++) {
    points.forEach((point, u) => {
      let [x, y, total] = [0, 0, 0];
      points.forEach(([otherX, otherY], v) => {
        if (u === v) return;
        const [dx, dy, weight] = [point[0] - otherX, point[1] - otherY, far[u][v] ** -2];
        const stretch = far[u][v] / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (otherX + dx * stretch);
        y += weight * (otherY + dy * stretch);
        total += weight;
      });
      points[u] = [x / total, y / total];
    });
  }
  return known.some(Boolean) ? points : levelled(points);
}

/** Turned so that the longest axis lies along the page. */
function levelled(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [midX, midY] = [mean(([x]) => x), mean(([, y]) => y)];
  const skew = mean(([x, y]) => (x - midX) * (y - midY));
  const angle = Math.atan2(2 * skew, mean(([x, y]) => (x - midX) ** 2 - (y - midY) ** 2)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}

/** Discs {x, y, r} in pixels that fill the frame and do not touch. */
export function fit(points, radii, width, height) {
  const [xs, ys] = [[width, 60], [height, 38]].map(([size, margin], axis) => {
    const values = points.map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const scale = Math.min((size - 2 * margin) / (high - low || 1), 220);
    return values.map((value) => size / 2 + (value - (low + high) / 2) * scale);
  });
  const discs = radii.map((r, at) => ({ x: xs[at], y: ys[at], r }));
  const gap = Math.min(26, Math.sqrt((width * height) / discs.length) / 5);
  for (let round = 0; round < 30; round++) {
    discs.forEach((disc, at) => {
      for (const other of discs.slice(0, at)) {
        const [dx, dy] = [disc.x - other.x || 0.1, disc.y - other.y];
        const push = Math.max((disc.r + other.r + gap) / Math.hypot(dx, dy) - 1, 0) / 2;
        Object.assign(disc, { x: disc.x + dx * push, y: disc.y + dy * push });
        Object.assign(other, { x: other.x - dx * push, y: other.y - dy * push });
      }
      disc.x = Math.max(disc.r, Math.min(disc.x, width - disc.r));
      disc.y = Math.max(disc.r, Math.min(disc.y, height - disc.r));
    });
  }
  return discs;
}

/**
 * For each disc, best first, its label's offset, or null if there is no room. The best discs lie
 * in the thick of the picture, so where no side is free their labels may cover lesser discs.
 */
export function placeLabels(discs, widths, width, height) {
  const shapes = discs.map(({ x, y, r }) => ({ x, y, w: r * 0.9, h: r * 0.9 }));
  const labels = [];
  const meet = (a, b) => Math.abs(a.x - b.x) <= a.w + b.w && Math.abs(a.y - b.y) <= a.h + b.h;
  return discs.map(({ x, y, r }, at) => {
    const [w, h] = [widths[at] / 2 + 1, 7];
    const box = ([dx, dy]) => ({ x: x + dx, y: y + dy, w, h });
    const [across, down] = [r + w + 2, r + 9];
    const corners = [1, -1].flatMap((dy) => [[w, dy * down], [-w, dy * down]]);
    const sides = [[0, down], [0, -down], [across, 0], [-across, 0], ...corners];
    // Covering a disc costs more the better it is; leaving the frame, or covering a name, is out.
    const cost = (side) => {
      const mine = box(side);
      const inside = mine.x > w && mine.x < width - w && mine.y > h && mine.y < height - h;
      if (!inside || labels.some((label) => meet(label, mine))) return Infinity;
      return shapes.reduce((sum, shape, rank) => sum + meet(shape, mine) / (rank + 1), 0);
    };
    const costs = sides.map(cost);
    const least = Math.min(...costs);
    if (at < ALWAYS_NAMED ? least === Infinity : least > 0) return null;
    const side = sides[costs.indexOf(least)];
    labels.push(box(side));
    return side;
  });
}
