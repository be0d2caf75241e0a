"use strict";
const get = (id) => document.getElementById(id);
const picked = (name) => document.querySelector(`[name=${name}]:checked`).value;
const data = JSON.parse(get("data").textContent);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const bytes = (text) => new DataView(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const bandCount = data.labels.length;

// ---- The packed cubes

for (const cube of [data.fused, data.hs, data.error]) {
  cube.codes = bytes(cube.codes);
  cube.live = new Set(cube.live);
  cube.exceptions = new Map();
  const places = bytes(cube.places ?? ""), missed = bytes(cube.missed ?? "");
  for (let at = 0; at < places.byteLength; at += 4) {
    cube.exceptions.set(places.getUint32(at, true), missed.getFloat32(at, true));
  }
}

function stored(cube, pixel, layer) {
  const code = cube.codes.getUint16(2 * (pixel * cube.shape[2] + layer), true);
  return code === 65535 ? NaN : cube.low[layer] + code * cube.gain[layer];
}

function value(cube, pixel, band) {
  if (!cube.basis) return stored(cube, pixel, band);
  if (!cube.live.has(band)) return NaN;
  const exception = cube.exceptions.get(pixel * bandCount + band) ?? 0;
  return cube.basis.reduce((sum, row, layer) => sum + row[band] * stored(cube, pixel, layer), exception);
}

// The stored pixel of each cube at a row and a column of the fused cube's stored grid.
function pixelsAt(i, j) {
  const fused = i * data.fused.shape[1] + j;
  if (data.matched) return { fused, hs: fused };
  const [row, column] = [i, j].map((at, axis) =>
    clamp(Math.round((at * data.step - data.offset[axis]) / data.ratio[axis]), 0, data.hs.shape[axis] - 1));
  return { fused, hs: row * data.hs.shape[1] + column };
}

// ---- The spectrum

function draw(tag, attributes, text) {
  const node = document.createElementNS(get("spectrum").namespaceURI, tag);
  for (const [name, setting] of Object.entries(attributes)) node.setAttribute(name, setting);
  node.textContent = text ?? "";
  get("spectrum").append(node);
}

// About five multiples of 1, 2 or 5 times a power of ten.
function ticks(low, high, least = 0) {
  const rough = Math.max((high - low || Math.abs(low) || 1) / 6, least);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step), last = Math.max(Math.ceil(high / step), first + 1);
  return Array.from({ length: last - first + 1 }, (_, k) => Number(((first + k) * step).toPrecision(12)));
}

// The bands of each run of finite values.
function runs(values) {
  const found = [];
  values.forEach((level, band) => {
    if (!Number.isFinite(level)) return;
    if (!Number.isFinite(values[band - 1])) found.push([]);
    found.at(-1).push(band);
  });
  return found;
}

// `spread` is drawn on either side of the fused spectrum.
function plot(spectra, spread) {
  get("spectrum").replaceChildren();
  const least = spectra.fused.some((level) => level < 0) ? -Infinity : 0;
  const edges = [-1, 1].map((side) => spectra.fused.map((level, band) => Math.max(level + side * spread[band], least)));
  const known = [...Object.values(spectra), ...edges].flat().filter(Number.isFinite);
  if (!known.length) return draw("text", { x: 220, y: 150 }, "No data here");
  const places = data.wavelengths ?? data.labels.map((_, band) => band + 1);
  const left = Math.min(...places), right = Math.max(...places);
  const levels = ticks(Math.min(...known), Math.max(...known));
  const x = (place) => 60 + (440 * (place - left)) / (right - left || 1);
  const y = (level) => 255 - (240 * (level - levels[0])) / (levels.at(-1) - levels[0]);
  for (const level of levels) {
    draw("path", { d: `M60,${y(level)}H500`, class: "grid" });
    draw("text", { x: 54, y: y(level) + 4, "text-anchor": "end", class: "level" }, level);
  }
  for (const place of ticks(left, right, 1).filter((tick) => tick >= left && tick <= right)) {
    draw("text", { x: x(place), y: 274, "text-anchor": "middle", class: "place" }, place);
  }
  draw("text", { x: 280, y: 294, "text-anchor": "middle" },
    (data.wavelengths ? "wavelength (nm)" : "band") + (data.units ? `; values in ${data.units}` : ""));
  const outlines = runs(edges[0]).map((bands) => {
    const points = (side) => bands.map((band) => `${x(places[band])},${y(edges[side][band])}`);
    return `M${[...points(0), ...points(1).reverse()].join("L")}Z`;
  });
  draw("path", { d: outlines.join(""), class: "spread", "data-values": spread.map((v) => v.toPrecision(5)).join() });
  for (const [name, values] of Object.entries(spectra)) {
    const steps = values.map((level, band) =>
      Number.isFinite(level) ? `${Number.isFinite(values[band - 1]) ? "L" : "M"}${x(places[band])},${y(level)}h0` : "");
    draw("path", { d: steps.join(""), class: name, "data-values": values.map((v) => v.toPrecision(5)).join() });
  }
}

let marked;
function choose(row, column) {
  // Large scenes are stored at every step-th pixel.
  const [i, j] = [row, column].map((at, axis) => clamp(Math.round(at / data.step), 0, data.fused.shape[axis] - 1));
  const pixels = pixelsAt(i, j);
  const spectrum = (name) => data.labels.map((_, band) => value(data[name], pixels[name], band));
  marked = [i * data.step, j * data.step];
  get("pixel").textContent = `at row ${marked[0]}, column ${marked[1]}`;
  const error = stored(data.error, pixels.fused, 0);
  plot({ hs: spectrum("hs"), fused: spectrum("fused") }, data.errorProfile.map((share) => 2 * share * error));
  layOut();
}

// ---- The pictures

let lastBand;
function bandView(band) {
  if (lastBand?.band === band) return lastBand;
  const [rows, columns] = data.fused.shape;
  const images = { fused: new Float32Array(rows * columns), hs: new Float32Array(rows * columns) };
  for (let at = 0; at < rows * columns; at++) {
    const pixels = pixelsAt(Math.floor(at / columns), at % columns);
    for (const name in images) images[name][at] = value(data[name], pixels[name], band);
  }
  const sorted = images.fused.filter(Number.isFinite).sort();
  const [low, high] = [0.01, 0.99].map((share) => sorted[Math.floor(share * sorted.length)]);

  function picture(values) {
    const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
    const image = new ImageData(columns, rows);
    values.forEach((level, at) => {
      const grey = 255 * clamp((level - low) / (high - low || 1), 0, 1) ** 0.8;
      image.data.set([grey, grey, grey, Number.isFinite(level) ? 255 : 0], 4 * at);
    });
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas.toDataURL();
  }
  const range = sorted.length ? `from ${Number(low.toPrecision(3))} to ${Number(high.toPrecision(3))}` : "no data";
  lastBand = { band, before: picture(images.hs), after: picture(images.fused), bands: `${data.labels[band]}, ${range}` };
  return lastBand;
}

function refresh(event) {
  if (event?.target.id === "band") document.querySelector("[value=band]").checked = true;
  const single = picked("colour") === "band";
  const view = single ? bandView(get("band").value - 1) : data.colours[picked("colour")];
  const sources = { before: picked("input") === "ms" ? data.ms : view.before, after: view.after };
  for (const [side, source] of Object.entries(sources)) if (get(side).src !== source) get(side).src = source;
  get("left").textContent = `${picked("input").toUpperCase()} input`;
  get("right").textContent = picked("colour") === "error" ? "expected error" : "fused";
  get("bands").textContent = view.bands;
  const step = single ? data.step : data.pictureStep;
  get("thinning").textContent = step > 1 ? `One pixel in ${step} is shown along each axis.` : "";
  if (get("marking")) get("differences").style.visibility = get("marking").checked ? "visible" : "hidden";
  layOut();
}

// ---- Zoom and pan. Positions are shares of the frame: the scene spans from `corner` to `corner + zoom`.

let zoom = 1, corner = [0, 0];
const onScene = (place) => place.map((share, axis) => (share - corner[axis]) / zoom);

function layOut() {
  corner = corner.map((share) => clamp(share, 1 - zoom, 0));
  get("stage").style.transform = `translate(${100 * corner[1]}%, ${100 * corner[0]}%) scale(${zoom})`;
  get("before").style.clipPath = `inset(0 ${100 - 100 * onScene([0, get("slider").value / 100])[1]}% 0 0)`;
  get("divider").style.left = `${get("slider").value}%`;
  const [top, left] = marked.map((at, axis) => 100 * (corner[axis] + (zoom * (at + 0.5)) / data.shape[axis]));
  Object.assign(get("marker").style, { top: `${top}%`, left: `${left}%` });
}

function zoomBy(factor, centre = [0.5, 0.5]) {
  const kept = onScene(centre);
  zoom = clamp(zoom * factor, 1, Math.max(2, Math.max(...data.shape) / 8));
  corner = centre.map((share, axis) => share - zoom * kept[axis]);
  layOut();
}

function inFrame(event) {
  const box = get("view").getBoundingClientRect();
  return [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
}

let drag;
get("view").addEventListener("pointerdown", (event) => {
  drag = { from: inFrame(event), corner, moved: false };
  get("view").setPointerCapture(event.pointerId);
});
get("view").addEventListener("pointermove", (event) => {
  if (!drag) return;
  const change = inFrame(event).map((share, axis) => share - drag.from[axis]);
  drag.moved ||= Math.hypot(...change) > 0.01; // less is a click with an unsteady hand
  if (drag.moved) corner = drag.corner.map((share, axis) => share + change[axis]);
  layOut();
});
get("view").addEventListener("pointerup", (event) => {
  if (drag && !drag.moved) choose(...onScene(inFrame(event)).map((share, axis) => share * data.shape[axis] - 0.5));
  drag = null;
});
get("view").addEventListener("pointercancel", () => (drag = null));
get("view").addEventListener("wheel", (event) => {
  event.preventDefault();
  zoomBy(event.deltaY < 0 ? 1.25 : 0.8, inFrame(event));
}, { passive: false });
get("closer").addEventListener("click", () => zoomBy(2));
get("further").addEventListener("click", () => zoomBy(0.5));
get("whole").addEventListener("click", () => zoomBy(0));
document.addEventListener("input", refresh);

get("view").style.maxWidth = `${Math.max((70 * data.shape[1]) / data.shape[0], 20)}vh`;
choose(data.shape[0] / 2, 0.7 * data.shape[1]);
refresh();
