// The images of the chosen scan: which one is shown, and how it is windowed.

import { byId, request } from "./api.js";

const LAYERS = ["image", "zero-filled", "sampling"];
const BLANK = { width: 1, values: new Float32Array([-Infinity]) };
const FRAME_COUNTERS = ["repetition", "phase", "contrast", "set"];

let scan = null;
let images = new Map(); // by series and index
let lastNumber = 0;
let shown = null;
let wanted = "";
let making = Promise.resolve();

export async function showScan(id, jumpToNewest) {
  if (id !== scan) {
    [scan, images, lastNumber, shown, wanted] = [id, new Map(), 0, null, ""];
    byId("viewer").hidden = true;
  }
  const arrived = await (await request(`scans/${id}/images-after/${lastNumber}`)).json();
  if (id !== scan) return;
  for (const image of arrived) {
    images.delete(image.replaces?.join("/"));
    images.set(`${image.series}/${image.index}`, image);
  }
  lastNumber = arrived.at(-1)?.number ?? lastNumber;
  await choose(jumpToNewest ? arrived.findLast((image) => image.series === 0) : undefined);
}

const frameOf = (image) => FRAME_COUNTERS.map((name) => String(image.counters[name]).padStart(5, "0")).join();

// Fit a slider to the distinct values that the images have, and return the one that it points at.
function pick(id, candidates, valueOf, target, depth = 1) {
  const values = [...new Set(candidates.map(valueOf))].sort((a, b) => (a < b ? -1 : 1));
  const slider = byId(id);
  slider.max = values.length * depth - 1;
  if (target) slider.value = values.indexOf(valueOf(target)) * depth + (depth >> 1);
  slider.parentElement.hidden = slider.max === "0";
  slider.nextElementSibling.value = `${slider.valueAsNumber + 1} / ${values.length * depth}`;
  const value = values[Math.floor(slider.valueAsNumber / depth)];
  return candidates.filter((image) => valueOf(image) === value);
}

async function choose(target) {
  if (!images.size) return;
  const series = pick("series", [...images.values()], (image) => image.series, target);
  const slice = pick("slice", series, (image) => image.counters.slice, target, series[0].depth);
  const [image] = pick("frame", slice, frameOf, target);
  const z = byId("slice").valueAsNumber % image.depth;
  const path = `scans/${scan}/images/${image.number}`;
  if (wanted === `${path}/${z}`) return;
  wanted = `${path}/${z}`;
  const has = { image: true, "zero-filled": image.zero_filled, sampling: image.sampling };
  try {
    const load = (layer) => has[layer] && loadPlane(`${path}/${layer}/${z}`);
    const planes = await Promise.all(LAYERS.map((layer) => (layer === "zero-filled" ? has[layer] && BLANK : load(layer))));
    if (wanted !== `${path}/${z}`) return;
    shown = { image, planes };
    // The server may have to make this one, so it comes last, and one at a time.
    making = making.then(async () => {
      if (shown?.planes !== planes || !has["zero-filled"]) return;
      planes[LAYERS.indexOf("zero-filled")] = await load("zero-filled").catch(() => null);
      draw();
    });
  } catch (error) {
    wanted = ""; // so that the next poll tries again
    throw error;
  }
  draw();
}

async function loadPlane(path) {
  const response = await request(path, 60);
  return { width: Number(response.headers.get("X-Width")), values: new Float32Array(await response.arrayBuffer()) };
}

function draw() {
  if (!shown) return;
  const { image, planes } = shown;
  const [darkest, brightest] = image.range;
  const [width, level] = ["window", "level"].map((id) => {
    byId(id).nextElementSibling.value = `${byId(id).value} %`;
    return (byId(id).valueAsNumber / 100) * (brightest - darkest);
  });
  LAYERS.forEach((layer, index) => {
    const canvas = byId(layer);
    canvas.parentElement.hidden = !planes[index];
    if (!planes[index]) return;
    if (layer === "sampling") return paint(canvas, planes[index], 0, 1);
    canvas.style.aspectRatio = image.aspect;
    paint(canvas, planes[index], darkest + level - width / 2, width);
  });
  byId("caption").textContent = `${image.solver === "none" ? "FFT" : `ALOHA (${image.solver})`}, ${image.content}`;
  byId("estimate").textContent = image.error_estimate === null ? "" : `, estimated error ${image.error_estimate}`;
  byId("plain").textContent = image.trajectory ? "Gridded" : "Zero-filled";
  byId("pattern").textContent = `${image.trajectory ? "Trajectory" : "Sampling"}, R = ${image.acceleration}`;
  byId("sampling").classList.toggle("drawn", Boolean(image.trajectory));
  byId("unreliable").hidden = image.reliable;
  byId("viewer").hidden = false;
}

function paint(canvas, { width, values }, black, span) {
  const picture = new ImageData(width, values.length / width);
  values.forEach((value, index) => {
    picture.data.fill((255 * (value - black)) / span, 4 * index, 4 * index + 3);
    picture.data[4 * index + 3] = 255;
  });
  [canvas.width, canvas.height] = [picture.width, picture.height];
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

for (const id of ["series", "slice", "frame"]) {
  byId(id).addEventListener("input", () => {
    byId("follow").checked = false;
    choose();
  });
}
for (const id of ["window", "level"]) byId(id).addEventListener("input", draw);
byId("reset").addEventListener("click", () => {
  for (const id of ["window", "level"]) byId(id).value = byId(id).defaultValue;
  draw();
});
