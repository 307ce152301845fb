// Executes a program, as predictor.py does. A matrix is {rows, columns, values}, in row-major order.

function createMatrix(rows, columns, entry) {
  const values = new Float64Array(rows * columns);
  for (let i = 0; entry && i < rows; i++) {
    for (let j = 0; j < columns; j++) values[i * columns + j] = entry(i, j);
  }
  return { rows, columns, values };
}

// A single row or column is broadcast.
const getEntry = (a, i, j) => a.values[(a.rows > 1 ? i * a.columns : 0) + (a.columns > 1 ? j : 0)];
const broadcastSize = (a, b) => (a === 1 ? b : a);
const mapUnary = (f) => (a) => ({ ...a, values: a.values.map((value) => f(value)) });
const mapBinary = (f) => (a, b) =>
  createMatrix(broadcastSize(a.rows, b.rows), broadcastSize(a.columns, b.columns), (i, j) =>
    f(getEntry(a, i, j), getEntry(b, i, j)),
  );
const transpose = (a) => createMatrix(a.columns, a.rows, (i, j) => getEntry(a, j, i));

function dot(a, i, b, j, count) {
  let even = 0, odd = 0, k = 0; // two accumulators, which the CPU can pipeline
  for (; k + 1 < count; k += 2) {
    even += a[i + k] * b[j + k];
    odd += a[i + k + 1] * b[j + k + 1];
  }
  return even + odd + (k < count ? a[i + k] * b[j + k] : 0);
}

function matmul(a, b) {
  const n = a.columns, columns = transpose(b).values;
  return createMatrix(a.rows, b.columns, (i, j) => dot(a.values, i * n, columns, j * n, n));
}

function joinColumns(...parts) {
  const sources = parts.flatMap((part) => Array.from({ length: part.columns }, (_, j) => [part, j]));
  const rows = parts.map((part) => part.rows).reduce(broadcastSize);
  return createMatrix(rows, sources.length, (i, j) => getEntry(sources[j][0], i, sources[j][1]));
}

function searchSorted(grid, value) {
  let low = 0, high = grid.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (value < grid[middle]) high = middle;
    else low = middle + 1;
  }
  return low;
}

function factoriseWithJitter(gram, noise) {
  const n = gram.rows, factor = createMatrix(n, n), L = factor.values;
  attempt: for (let jitter = 0; jitter < 1; jitter = 10 * jitter || 1e-15) {
    for (let i = 0; i < n; i++) {
      for (let j = 0; j < i; j++) {
        L[i * n + j] = (gram.values[i * n + j] - dot(L, i * n, L, j * n, j)) / L[j * n + j];
      }
      const diagonal = (gram.values[i * n + i] + noise.values[i]) * (1 + jitter);
      L[i * n + i] = Math.sqrt(diagonal - dot(L, i * n, L, i * n, i));
      if (!(L[i * n + i] > 0)) continue attempt;
    }
    return factor;
  }
  throw new Error("the runs' covariance matrix is not positive definite");
}

function solveLower({ values: L, rows: n }, rows) {
  const w = rows.values.slice();
  for (let start = 0; start < w.length; start += n) {
    for (let j = 0; j < n; j++) w[start + j] = (w[start + j] - dot(L, j * n, w, start, j)) / L[j * n + j];
  }
  return { ...rows, values: w };
}

// If both sets of points are the same, the matrix is symmetric, so only one triangle is computed.
function buildKernelMatrix(rows, others, entry) {
  if (rows !== others) return createMatrix(rows.rows, others.rows, entry);
  const lower = createMatrix(rows.rows, rows.rows, (i, j) => (j > i ? 0 : entry(i, j)));
  return createMatrix(rows.rows, rows.rows, (i, j) => getEntry(lower, Math.max(i, j), Math.min(i, j)));
}

function computeCorrelation(rows, others, caps, weights) {
  const d = rows.columns, levels = weights.columns, isRadial = weights.rows === 1;
  function computeMixture(square, axis) {
    let term = Math.expm1(-0.5 * square), factor = 1;
    for (let level = 0; level < levels; level++) {
      factor += weights.values[axis * levels + level] * term;
      term *= 2 + term;
      term *= 2 + term;
    }
    return factor;
  }
  return buildKernelMatrix(rows, others, (i, j) => {
    let product = 1, total = 0;
    for (let k = 0; k < d; k++) {
      const difference = rows.values[i * d + k] - others.values[j * d + k];
      const square = Math.min(difference * difference, caps.values[k]);
      if (isRadial) total += square;
      else product *= computeMixture(square, k);
    }
    return isRadial ? computeMixture(total, 0) : product;
  });
}

function computeWalshKernel(rows, others, weights) {
  const HALF = 2 ** 26; // bitwise operators take 32 bits, so the 52 digits come in two halves
  const toDigits = mapUnary((u) => Math.min(Math.floor(u * HALF * HALF), HALF * HALF - 1));
  const rowDigits = toDigits(rows), otherDigits = toDigits(others);
  return buildKernelMatrix(rows, others, (i, j) => {
    let product = 0;
    for (let axis = 0; axis < rows.columns; axis++) {
      const a = getEntry(rowDigits, i, axis), b = getEntry(otherDigits, j, axis);
      const high = (a / HALF) ^ (b / HALF), low = (a ^ b) & (HALF - 1), x = (high + low / HALF) / HALF;
      const beta = high ? Math.clz32(high) - 5 : Math.clz32(low) + 21, t = x && 2 ** -beta;
      let octal = 0;
      for (let digit = 17; digit > 0; digit--) octal = (octal + ((high >> (26 - digit)) & 1)) / 8;
      const slope = 5 - 5 * t, cubic = x * (slope - (2 / 3) * beta * x) + (43 / 9) * (t * t - 1);
      const k =
        getEntry(weights, axis, 0) * (1 - 3 * t) +
        getEntry(weights, axis, 1) * (1.5 - 2.5 * t - beta * x) +
        getEntry(weights, axis, 2) * (25 / 18 - (43 / 18) * t * t + x * (beta * x - slope)) +
        getEntry(weights, axis, 3) * (407 / 294 - (701 / 294) * t * t * t + x * cubic - (beta * octal) / 3);
      product += k + product * k;
    }
    return product;
  });
}

const MATH_FUNCTIONS = ["exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "floor", "sign"];
const OPERATIONS = {
  ...Object.fromEntries(MATH_FUNCTIONS.map((name) => [name, mapUnary(Math[name])])),
  arccos: mapUnary(Math.acos),
  absolute: mapUnary(Math.abs),
  negative: mapUnary((a) => -a),
  add: mapBinary((a, b) => a + b),
  subtract: mapBinary((a, b) => a - b),
  multiply: mapBinary((a, b) => a * b),
  divide: mapBinary((a, b) => a / b),
  positive: (a) => a,
  equal: mapBinary((a, b) => +(a === b)),
  less: mapBinary((a, b) => +(a < b)),
  less_equal: mapBinary((a, b) => +(a <= b)),
  greater: mapBinary((a, b) => +(a > b)),
  greater_equal: mapBinary((a, b) => +(a >= b)),
  logical_and: mapBinary((a, b) => a && b),
  logical_or: mapBinary((a, b) => a || b),
  power: mapBinary(Math.pow),
  minimum: mapBinary(Math.min),
  maximum: mapBinary(Math.max),
  hypot: mapBinary(Math.hypot),
  where: (...parts) =>
    createMatrix(...["rows", "columns"].map((size) => parts.map((part) => part[size]).reduce(broadcastSize)), (i, j) =>
      getEntry(parts[getEntry(parts[0], i, j) ? 1 : 2], i, j),
    ),
  sum: (a) => matmul(a, createMatrix(a.columns, 1, () => 1)),
  search: (grid, a) => mapUnary((value) => searchSorted(grid.values, value))(a),
  take: (a, index) =>
    createMatrix(broadcastSize(a.rows, index.rows), index.columns, (i, j) => getEntry(a, i, getEntry(index, i, j))),
  ...{ transpose, matmul, join: joinColumns, root: factoriseWithJitter, whiten: solveLower },
  ...{ correlation: computeCorrelation, walsh: computeWalshKernel },
};

// Return predict(points, output, task, zScore), which takes indices and returns [mean, low, high],
// followed by a flag for each condition of the model's domain.
async function loadPredictor(encoded) {
  const compressed = new Blob([Uint8Array.from(atob(encoded), (character) => character.charCodeAt(0))]);
  const stream = compressed.stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer()), end = bytes.indexOf(10);
  const { steps, stored, kept, results, conditions } = JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)));
  const numbers = new Float64Array(bytes.slice(end + 1).buffer), cache = [];
  for (const [step, start, rows, columns] of stored) {
    cache[step] = { rows, columns, values: numbers.subarray(start, start + rows * columns) };
  }
  return (points, output, task, zScore) => {
    const values = cache.slice(), targets = [...results[output][task], ...conditions];
    values[0] = createMatrix(points.length, points[0].length, (i, j) => points[i][j]);
    values[1] = createMatrix(1, 1, () => zScore);
    const lastUse = new Map(targets.map((step) => [step, -1])), cacheable = new Set(kept);
    for (let step = Math.max(...targets); step > 1; step--) {
      if (!lastUse.has(step) || values[step]) continue;
      for (const index of steps[step].slice(1)) if (!lastUse.has(index)) lastUse.set(index, step);
    }
    for (const step of [...lastUse.keys()].filter((index) => !values[index]).sort((a, b) => a - b)) {
      const [name, ...operands] = steps[step];
      values[step] = OPERATIONS[name](...operands.map((index) => values[index]));
      if (cacheable.has(step)) cache[step] = values[step];
      for (const index of operands) if (lastUse.get(index) === step) values[index] = null;
    }
    return targets.map((step) =>
      points.map((_, i) => Array.from({ length: values[step].columns }, (_, j) => getEntry(values[step], i, j))),
    );
  };
}
