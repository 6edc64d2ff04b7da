// Decoding of the data that scenes.py packs, and of the compressed plotting library.

function bytesOf(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return bytes;
}

function numbersOf(packed) {
  const Stored = packed.bits === 32 ? Float32Array : Float64Array;
  packed.numbers ??= Array.from(new Stored(bytesOf(packed.data).buffer), (value) => value * packed.factor);
  return packed.numbers;
}

// A scene with its references into the list of shared items resolved.
function unpackScene(scene, shared) {
  const item = (index) => shared[index];
  return { ...scene, axes: (scene.axes ?? []).map(item), scale: item(scene.scale), marks: item(scene.marks) ?? [] };
}

// The layers that exist at one position of the time slider. In a map, values[j * nx + i] is at (x[i], y[j]).
function layersAt(scene, frame, shared) {
  return (scene.layers ?? []).filter((layer) => layer.frames[frame]).map((layer) => {
    const { arrays, label = layer.label } = layer.frames[frame];
    const [values, ...points] = arrays.map((index) => numbersOf(shared[index]));
    return { ...layer, label, values, points };
  });
}

// The index of the nearest of these increasing points.
function nearest(points, place) {
  let low = 0, high = points.length - 1;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (points[middle] < place) low = middle; else high = middle;
  }
  return place - points[low] <= points[high] - place ? low : high;
}

// The grid point of a layer that is nearest to a place: its coordinates and its value.
function sampleAt({ points, values }, place) {
  const [i, j = 0] = points.map((axis, k) => nearest(axis, place[k]));
  return { place: points.map((axis, k) => axis[[i, j][k]]), value: values[j * points[0].length + i] };
}

function placeOfMaximum({ points, values }) {
  const best = values.reduce((found, value, k) => (value > values[found] || Number.isNaN(values[found]) ? k : found), 0);
  const count = points[0].length;
  return points.map((axis, k) => axis[k ? Math.floor(best / count) : best % count]);
}

// Run plotly.js. The Content Security Policy allows it by the hash of its text.
async function loadLibrary() {
  const packed = new Blob([bytesOf(document.getElementById("plotly-js").textContent)]);
  const script = document.createElement("script");
  script.textContent = await new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
  script.remove(); // It has run, and its text would only take up memory.
}
