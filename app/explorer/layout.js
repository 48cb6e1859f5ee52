// Computes where the picture's nodes and names go.
//
// Stress majorization (Gansner, Koren and North, 2004) brings distances on the page close to those
// in the graph. It starts from the last layout, so that a picture keeps its shape as it changes.

const STRESS_ROUNDS = 150;
const SEPARATION_ROUNDS = 80;
const ALWAYS_NAMED = 15; // more names over discs would hide the picture
const MOST_FILLED = 0.62; // the share of the frame up to which room is reserved for names
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

/** Returns, for each node, the set of itself and its neighbours. */
function neighbourhoods(count, links) {
  const near = Array.from({ length: count }, (_, u) => new Set([u]));
  for (const [u, v] of links) {
    near[u].add(v);
    near[v].add(u);
  }
  return near;
}

/**
 * Returns all shortest distances (Floyd–Warshall). An edge is short if its ends share neighbours.
 */
function distances(near) {
  const far = near.map((mine, u) =>
    near.map((theirs, v) => {
      if (u === v) return 0;
      if (!mine.has(v)) return Infinity;
      const shared = [...mine].filter((w) => theirs.has(w)).length;
      return 2 - shared / (mine.size + theirs.size - shared);
    }),
  );
  for (let via = 0; via < far.length; via++) {
    for (const row of far) {
      for (let v = 0; v < far.length; v++) row[v] = Math.min(row[v], row[via] + far[via][v]);
    }
  }
  const disconnected = Math.max(...far.map((row) => Math.max(...row.filter(Number.isFinite)))) + 1;
  return far.map((row) => row.map((distance) => Math.min(distance, disconnected)));
}

/** Starts the nodes on rings around node 0, in depth-first order, so that paths do not cross. */
function startOnRings(near, far) {
  const order = new Set();
  const visit = (u) => {
    order.add(u);
    for (const v of near[u]) if (!order.has(v) && far[0][v] > far[0][u]) visit(v);
  };
  near.forEach((_, u) => order.has(u) || visit(u));
  const points = [];
  [...order].forEach((u, at) => {
    const angle = (2 * Math.PI * at) / order.size;
    points[u] = [far[0][u] * Math.cos(angle), far[0][u] * Math.sin(angle)];
  });
  return points;
}

/** Starts each node where it was, and a new one beside the nearest node that has a place. */
function startFromKnown(known, far) {
  const placed = [...known.keys()].filter((u) => known[u]);
  return known.map((point, u) => {
    if (point) return point;
    const nearest = placed.reduce((best, v) => (far[u][v] < far[u][best] ? v : best));
    const [x, y] = known[nearest];
    return [x + Math.cos(u * GOLDEN_ANGLE) / 2, y + Math.sin(u * GOLDEN_ANGLE) / 2];
  });
}

/**
 * Returns a point for each node. `known` has its last point, if any; `links` are pairs of indices.
 */
export function arrange(known, links) {
  const near = neighbourhoods(known.length, links);
  const far = distances(near);
  const mostlyNew = known.filter(Boolean).length <= known.length / 2;
  const points = mostlyNew ? startOnRings(near, far) : startFromKnown(known, far);
  for (let round = 0; round < STRESS_ROUNDS && points.length > 1; round++) {
    for (let u = 0; u < points.length; u++) points[u] = leastStress(u, points, far[u]);
  }
  return mostlyNew ? turnedLevel(points) : points;
}

/** Returns the weighted mean of the places where each other node would like node `u` to be. */
function leastStress(u, points, wanted) {
  let x = 0;
  let y = 0;
  let total = 0;
  for (let v = 0; v < points.length; v++) {
    if (v === u) continue;
    const dx = points[u][0] - points[v][0];
    const dy = points[u][1] - points[v][1];
    const stretch = wanted[v] / (Math.sqrt(dx * dx + dy * dy) || 1);
    const weight = 1 / (wanted[v] * wanted[v]);
    x += weight * (points[v][0] + dx * stretch);
    y += weight * (points[v][1] + dy * stretch);
    total += weight;
  }
  return [x / total, y / total];
}

/** Rotates the points so that their longest axis is horizontal. */
function turnedLevel(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const midX = mean(([x]) => x);
  const midY = mean(([, y]) => y);
  const covariance = mean(([x, y]) => (x - midX) * (y - midY));
  const angle =
    Math.atan2(
      2 * covariance,
      mean(([x, y]) => (x - midX) ** 2 - (y - midY) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}

/** Stretches one coordinate of the points over `size` pixels, less a margin at each end. */
function spread(values, size, margin) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const scale = Math.min((size - 2 * margin) / (high - low || 1), 220);
  return values.map((value) => size / 2 + (value - (low + high) / 2) * scale);
}

/**
 * Returns discs {x, y, r} in pixels that fill the frame and do not touch.
 *
 * `items` are {point, r, name: {width, height}}, the most important first. While the frame has
 * room, each also keeps the space for its name under it.
 */
export function fit(items, width, height) {
  const [across, down] = width >= height ? [0, 1] : [1, 0]; // the longest axis lies along the frame
  const xs = spread(
    items.map(({ point }) => point[across]),
    width,
    50,
  );
  const ys = spread(
    items.map(({ point }) => point[down]),
    height,
    34,
  );
  const gap = Math.min(6, Math.sqrt((width * height) / items.length) / 12);

  // A box has its middle at (x, y), and `w` and `h` are half its width and height.
  const boxes = items.map(({ r }, at) => ({ x: xs[at], y: ys[at], w: r + gap, h: r + gap }));
  const area = ({ w, h }) => 4 * w * h;
  let room = MOST_FILLED * width * height - boxes.reduce((sum, box) => sum + area(box), 0);
  for (const [at, { r, name }] of items.entries()) {
    const withName = { w: Math.max(r, name.width / 2) + gap, h: r + name.height / 2 + gap };
    room -= area(withName) - area(boxes[at]);
    if (room < 0) break;
    Object.assign(boxes[at], withName);
  }
  for (let round = 0; round < SEPARATION_ROUNDS; round++) {
    boxes.forEach((box, at) => {
      for (let other = 0; other < at; other++) separate(box, boxes[other]);
      box.x = Math.max(box.w, Math.min(box.x, width - box.w));
      box.y = Math.max(box.h, Math.min(box.y, height - box.h));
    });
  }
  return items.map(({ r }, at) => ({ x: boxes[at].x, y: boxes[at].y - boxes[at].h + gap + r, r }));
}

/** Pushes two boxes apart if they overlap, along the line between them, so they can slide past. */
function separate(a, b) {
  const dx = a.x - b.x || 0.1;
  const dy = a.y - b.y || 0.1;
  const closeness = Math.max(Math.abs(dx) / (a.w + b.w), Math.abs(dy) / (a.h + b.h));
  if (closeness >= 1) return;
  const push = (1 / closeness - 1) / 2;
  a.x += dx * push;
  a.y += dy * push;
  b.x -= dx * push;
  b.y -= dy * push;
}

const overlap = (a, b) => Math.abs(a.x - b.x) < a.w + b.w && Math.abs(a.y - b.y) < a.h + b.h;

/**
 * Returns the offset of each name's middle from its disc, or null where there is no room for it.
 * Discs come most important first. Where no side is free, the first few names may cover a disc.
 */
export function placeNames(discs, names, width, height) {
  const discBoxes = discs.map(({ x, y, r }) => ({ x, y, w: r * 0.9, h: r * 0.9 }));
  const placed = [];
  return discs.map(({ x, y, r }, at) => {
    const w = names[at].width / 2 + 1;
    const h = names[at].height / 2;
    const boxAt = ([dx, dy]) => ({ x: x + dx, y: y + dy, w, h });
    const [across, down] = [r + w + 3, r + h + 3];
    const corners = [down, -down].flatMap((dy) => [
      [w - r, dy],
      [r - w, dy],
    ]);
    const sides = [[0, down], [0, -down], [across, 0], [-across, 0], ...corners];
    // Covering a disc costs more the more important it is. Covering a name is ruled out.
    const cost = (side) => {
      const box = boxAt(side);
      const inFrame = box.x >= w && box.x <= width - w && box.y >= h && box.y <= height - h;
      if (!inFrame || placed.some((name) => overlap(name, box))) return Infinity;
      return discBoxes.reduce(
        (sum, disc, rank) => (overlap(disc, box) ? sum + 1 / (rank + 1) : sum),
        0,
      );
    };
    const costs = sides.map(cost);
    const least = Math.min(...costs);
    if (least === Infinity || (least > 0 && at >= ALWAYS_NAMED)) return null;
    const side = sides[costs.indexOf(least)];
    placed.push(boxAt(side));
    return side;
  });
}
