// Polls the server and lists its scans and workers. Text from a scan only ever goes into textContent.

import { byId, request } from "./api.js";
import { offerDownload } from "./download.js";
import { showScan } from "./viewer.js";

const POLL_MS = 700;
const rows = new Map();
let chosen = null;

const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString([], { hour12: false });
const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

function item(text, className = "") {
  return Object.assign(document.createElement("li"), { textContent: text, className });
}

function setPill(pill, state) {
  pill.textContent = pill.dataset.state = state;
}

// Green only when the images are sound and everyone has them.
function stateOf(scan) {
  if (scan.state !== "done") return scan.state;
  if (scan.unreliable) return "UNRELIABLE";
  if (scan.owed.some((pending) => pending.error)) return "undelivered";
  return scan.owed.length ? "delivering" : "done";
}

function newRow(id) {
  const row = byId("scan-row").content.firstElementChild.cloneNode(true);
  row.querySelector("button").addEventListener("click", () => {
    chosen = id;
    byId("follow").checked = false;
  });
  return row;
}

// Rows are kept between polls, so that focus and clicks are not lost.
function listScans(scans) {
  for (const [id, row] of rows) {
    if (!scans.some((scan) => scan.id === id)) {
      row.remove();
      rows.delete(id);
    }
  }
  for (const scan of [...scans].reverse()) {
    if (!rows.has(scan.id)) byId("scans").prepend(rows.set(scan.id, newRow(scan.id)).get(scan.id));
    const part = (selector) => rows.get(scan.id).querySelector(selector);
    const warnings = scan.warnings.length;
    part("button").setAttribute("aria-current", scan.id === chosen);
    part(".name").textContent = scan.protocol || scan.id;
    setPill(part(".pill"), stateOf(scan));
    const owed = Math.max(0, ...scan.owed.map((pending) => pending.images));
    part(".detail").textContent = `${clock(scan.created)} · ${owed ? `${owed} of ${scan.images} owed` : plural(scan.images, "image")}`;
    part(".count").textContent = warnings ? plural(warnings, "warning") : plural(scan.readouts, "readout");
    part(".count").classList.toggle("warned", warnings > 0);
    const hidden = !["receiving", "reconstructing"].includes(scan.state);
    Object.assign(part("progress"), { hidden, max: Math.max(1, scan.expected_images), value: scan.images });
  }
}

function describe(scan) {
  byId("empty").hidden = Boolean(scan);
  byId("scan").hidden = !scan;
  if (!scan) return;
  const transport = scan.transport === "zmq" ? "ZeroMQ" : "MRD TCP";
  byId("title").textContent = scan.protocol || scan.id;
  byId("facts").textContent = [`Scan ${scan.id}`, transport, `chain ${scan.chain || "-"}`, plural(scan.readouts, "readout")].join(" · ");
  const errors = [scan.cause, scan.unreliable && `Marked UNRELIABLE: ${scan.unreliable} of ${plural(scan.images, "image")}`];
  const pending = scan.owed.map(({ images, destination, error }) => `${plural(images, "image")} owed${error ? `: ${error}` : ` to ${destination}`}`);
  byId("messages").replaceChildren(
    ...errors.filter(Boolean).map((text) => item(text, "error")),
    ...[...pending, ...scan.warnings].map((text) => item(text)),
  );
}

async function refresh() {
  const status = await (await request("status")).json();
  setPill(byId("state"), status.state);
  byId("version").textContent = status.version;
  byId("queue").textContent = plural(status.queue, "job");
  byId("disk").textContent = `${(status.free_bytes / 1e9).toFixed(0)} GB free`;
  byId("workers").replaceChildren(
    ...status.workers.map(({ device, scan }) => item(`${device || "starting"} · ${scan ? `scan ${scan.slice(0, 8)}` : "idle"}`, scan ? "busy" : "")),
  );
  const following = byId("follow").checked;
  const scan = (following ? null : status.scans.find(({ id }) => id === chosen)) ?? status.scans[0];
  chosen = scan?.id;
  listScans(status.scans);
  describe(scan);
  if (scan) offerDownload(scan, status.downloads);
  // A scan that retention has removed is still listed, but has no images to show.
  if (scan) await showScan(scan.id, following).catch(() => {});
}

for (;;) {
  await refresh().catch((error) => setPill(byId("state"), error.message === "locked" ? "locked" : "offline"));
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
