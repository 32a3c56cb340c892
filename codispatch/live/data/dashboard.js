"use strict";
// The dashboard of a live site. It polls the API once a second, and draws the answer into dashboard.html.
// Everything that comes from the site goes into the page as textContent, never as markup.
const REFRESH_MS = 1000;
const REFRESHES_PER_PLAN = 5;
const HOUR_MS = 3.6e6;
// A badge is its text and its CSS class.
const MODE_BADGES = {plan: ["Following the plan", "good"], equal_share: ["Equal share", ""], safe: ["Safe currents", "bad"]};

let token = sessionStorage.getItem("token");
let site = null; // the latest answer of /api/status
let plan = null; // the latest answer of /api/plan
let refreshes = 0;
let override = null; // the path, the field and the scale of the override that the dialog edits

const $ = (selector, within = document) => within.querySelector(selector);
const element = (name, text = "", className = "") => Object.assign(document.createElement(name), {textContent: text, className});
const setBadge = (node, [text, grade]) => Object.assign(node, {textContent: text, className: `badge ${grade}`});
const quantity = (value, unit) => value === null ? "–" : `${(Math.round(value * 10) / 10).toFixed(1)} ${unit}`;
const localDate = time => new Date(time).toLocaleDateString("en-GB", {timeZone: site.timezone});

// Format a time in the site's zone. `more` adds fields, such as the weekday.
function localTime(time, more = {}) {
  return new Date(time).toLocaleString("en-GB", {timeZone: site.timezone, hour: "2-digit", minute: "2-digit", ...more});
}

// Format a time with its date, unless that is today's.
function when(time) {
  return localTime(time, localDate(time) === localDate(site.time) ? {} : {day: "numeric", month: "short"});
}

// Call the API, and return its answer. A refusal is thrown as an error with the server's explanation.
async function api(path, method = "GET", body = undefined) {
  const headers = {"Authorization": `Bearer ${token}`, "Content-Type": "application/json"};
  const response = await fetch(`api/${path}`, {method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(8000)});
  if (response.status === 401) useToken(null, "This token is wrong.");
  if (!response.ok) throw new Error((await response.json()).detail);
  return response.status === 204 ? null : response.json();
}

// Remember a token for this tab. With null, forget it and show the login form.
function useToken(given, refusal = "") {
  if (given && !/^[!-~]+$/.test(given)) return useToken(null, "This token is wrong.");
  token = given;
  if (token) sessionStorage.setItem("token", token); else sessionStorage.removeItem("token");
  $("#login").hidden = Boolean(token);
  $("#refusal").textContent = refusal;
  if (!token) $("main").hidden = true;
}

// Take the token from an address that ends in #token=..., and remove it from the browser's history.
function takeTokenFromAddress() {
  useToken(location.hash.startsWith("#token=") ? location.hash.slice("#token=".length) : token);
  history.replaceState(null, "", location.pathname);
}

// Fetch the status, and at times the plan, and redraw the page.
async function refresh() {
  if (!token) return;
  try {
    site = await api("status");
    if (refreshes++ % REFRESHES_PER_PLAN === 0 || !plan) plan = await api("plan");
    $("#lost").hidden = true;
    $("main").hidden = false;
    drawHeader();
    drawGridConnection();
    $("#storage").hidden = !site.batteries.length;
    drawCards("connectors", connectorCard);
    drawCards("batteries", batteryCard);
    drawChart();
  } catch {
    $("#lost").hidden = !token;
    $("#lost").textContent = "The site does not answer." + (site ? ` What you see is from ${localTime(site.time)}.` : "");
  }
}

// Show the site's name, mode, time and alarms.
function drawHeader() {
  document.title = $("#name").textContent = site.name;
  const heldBack = site.mode === "plan" && site.reference_kw > site.import_limit_kw + 0.1;
  setBadge($("#mode"), site.watch_only ? ["Watching only", ""] : heldBack ? ["Held below the plan", ""] : MODE_BADGES[site.mode]);
  $("#time").textContent = localTime(site.time, {weekday: "short", day: "numeric", month: "short"});
  $("#note").textContent = site.alarms.some(alarm => alarm.text === site.note) ? "" : site.note;
  const alarms = site.alarms.map(alarm => `${alarm.subject && alarm.subject + ": "}${alarm.text} Since ${when(alarm.since)}.`);
  // A screen reader announces every change of this element, so it is replaced only when its text differs.
  if (alarms.join("") !== $("#alarms").textContent) $("#alarms").replaceChildren(...alarms.map(text => element("p", text, "alarm")));
}

// Show the import and the phases' currents beside their limits.
function drawGridConnection() {
  $("#power").textContent = quantity(site.power_kw, "kW");
  $("#reference").textContent = quantity(site.reference_kw, "kW");
  $("#limit").textContent = quantity(site.import_limit_kw, "kW");
  const allowed = site.grid_limits.map(({import_kw, start, until}) =>
    `${quantity(import_kw, "kW")}${start > site.time ? ` from ${when(start)}` : ""} until ${when(until)}`);
  $("#imposed").textContent = allowed.length ? `The grid operator allows ${allowed.join(", and ")}.` : "";
  const unmeasured = site.has_meter ? "The currents are not measured." : "There is no meter: the import is that of the devices alone.";
  $("#fuse").textContent = site.currents_a ? `Current, of ${quantity(site.limit_a, "A")}` : unmeasured;
  $("#phases").replaceChildren(...(site.currents_a ?? []).flatMap((current, phase) => [
    element("span", `L${phase + 1}`),
    Object.assign(element("meter"), {value: Math.abs(current) / (site.limit_a || 1), low: 0.9, high: 0.999, optimum: 0}),
    element("span", quantity(current, "A")),
  ]));
  $("#sources").textContent = Object.entries(site.sources_kw).map(([name, kw]) => `${name} ${quantity(kw, "kW")}`).join(" · ");
}

function connectorBadge(connector) {
  if (!connector.installed) return ["Not installed", ""];
  if (!connector.online) return ["Offline", "bad"];
  if (connector.status === "Faulted") return ["Fault", "bad"];
  if (!connector.session) return ["Free", ""];
  if (!connector.session.authorised) return ["Not authorised", "bad"];
  if (connector.power_kw === null) return ["Not measured", ""];
  return connector.power_kw > 0.1 ? ["Charging", "good"] : ["Waiting", ""];
}

// Describe a connector's card: its badge, its lines of text, its bar from 0 to 1, and the field of its override.
function connectorCard(connector) {
  const {session, limit_a, share_a, safe_a, max_a, max_kw, backend_limit_a} = connector;
  // The API has a DC charger's currents from the grid, and the page its output. `scale` converts from the one to the other.
  const field = max_kw === null ? {key: "current_a", label: "Current, A", unit: "A", min: 0, max: max_a, scale: 1}
    : {key: "current_a", label: `DC power, kW (below ${quantity(6 * max_kw / max_a, "kW")}, the car pauses)`, unit: "kW", min: 0, max: max_kw, scale: max_kw / max_a};
  const shown = current => quantity(current * field.scale, field.unit);
  const limit = limit_a === null ? `Would get ${shown(share_a)}` : `Limit ${shown(limit_a)}`;
  const details = !session ? [`Safe ${max_kw === null ? "current" : "power"} ${shown(safe_a)}`] : [
    `${limit} of ${shown(max_a)}${max_kw === null ? "" : " DC"}`,
    ...(backend_limit_a === null ? [] : [`The backend allows ${shown(backend_limit_a)}`]),
    `${quantity(session.energy_kwh, "kWh")}${session.stated_kwh === null ? "" : " of " + quantity(session.stated_kwh, "kWh")} since ${when(session.arrival)}`,
    ...(session.stated_departure ? [`Leaves ${when(session.stated_departure)}`] : []),
  ];
  return {badge: connectorBadge(connector), details, bar: session ? (limit_a ?? share_a) / max_a : 0, field};
}

// Describe a battery's card, in the same form.
function batteryCard({online, power_kw, set_power_kw, soc, max_power_kw}) {
  const activity = power_kw > 0.1 ? ["Charging", "good"] : power_kw < -0.1 ? ["Discharging", "good"] : ["Idle", ""];
  const details = [`Charged to ${quantity(soc === null ? null : 100 * soc, "%")}`, `Set-point ${quantity(set_power_kw, "kW")}`];
  const field = {key: "power_kw", label: "Power, kW (positive charges)", unit: "kW", min: -max_power_kw, max: max_power_kw, scale: 1};
  return {badge: online ? activity : ["Offline", "bad"], details, bar: soc ?? 0, field};
}

// Show a card for each device of a kind. Cards are refilled in place, so a refresh never removes a button being pressed.
function drawCards(kind, describe) {
  const list = $(`#${kind}`);
  if (list.children.length !== site[kind].length) list.replaceChildren(...site[kind].map(() => $("#card").content.cloneNode(true)));
  site[kind].forEach((device, index) => {
    const card = list.children[index];
    const {badge, details, bar, field} = describe(device);
    const path = `${kind}/${encodeURIComponent(device.name)}/override`;
    $("h3", card).textContent = device.name;
    setBadge($(".badge", card), badge);
    $(".figure", card).textContent = quantity(device.power_kw, device.max_kw && device.power_kw ? "kW AC" : "kW");
    $("meter", card).value = bar;
    $(".details", card).textContent = details.join("\n");
    $(".order", card).textContent = device.override ? `Overridden: ${quantity(device.override[field.key] * field.scale, field.unit)} until ${when(device.override.until)}` : "";
    $(".actions", card).hidden = site.watch_only;
    $(".release", card).hidden = !device.override;
    $(".release", card).onclick = () => api(path, "DELETE").then(refresh, error => alert(error.message));
    $(".override", card).onclick = () => askForOverride(device.name, path, field);
  });
}

function askForOverride(name, path, field) {
  override = {path, key: field.key, scale: field.scale};
  $("#dialog h2").textContent = `Override ${name}`;
  $("#quantity").textContent = field.label;
  $("#dialog .bad").textContent = "";
  Object.assign($("#dialog [name=amount]"), {min: field.min, max: field.max, value: field.min < 0 ? 0 : field.max});
  $("#dialog").showModal();
}

// Return an axis that covers the values with about five grid lines, spaced by 1, 2 or 5 times a power of ten.
function roundAxis(values) {
  const rough = (Math.max(...values) - Math.min(...values)) / 5;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const spacing = decade * [1, 2, 5, 10].find(factor => factor * decade >= rough);
  return {spacing, low: spacing * Math.floor(Math.min(...values) / spacing), high: spacing * Math.ceil(Math.max(...values) / spacing)};
}

function addToChart(name, attributes, text = "") {
  const node = $("#chart").appendChild(document.createElementNS("http://www.w3.org/2000/svg", name));
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
}

// Draw the planned and the measured import as step lines, with the present limit and the present time.
function drawChart() {
  const {width, height} = $("#chart").getBoundingClientRect();
  const [left, top, bottom] = [36, 8, height - 22];
  const stepMs = 1000 * plan.step_s;
  const steps = plan.steps.map(step => ({...step, ms: Date.parse(step.time)}));
  const [startMs, endMs] = [steps[0].ms, steps.at(-1).ms + stepMs];
  const {spacing, low, high} = roundAxis([0, 1, site.import_limit_kw, ...steps.flatMap(step => [step.plan_kw ?? 0, step.actual_kw ?? 0])]);
  const x = ms => left + (width - left) * (ms - startMs) / (endMs - startMs);
  const y = kw => top + (bottom - top) * (high - kw) / (high - low);
  $("#chart").replaceChildren();
  for (let kw = low; kw <= high + spacing / 2; kw += spacing) {
    addToChart("path", {d: `M${left} ${y(kw)}H${width}`});
    addToChart("text", {x: left - 6, y: y(kw) + 4, "text-anchor": "end"}, +kw.toFixed(1));
  }
  const hoursPerLabel = [2, 3, 6, 12].find(hours => x(startMs + hours * HOUR_MS) - left >= 56) ?? 24;
  for (const {ms} of steps) {
    const [hour, minute] = localTime(ms).split(":").map(Number);
    if (minute || hour % hoursPerLabel) continue;
    addToChart("text", {x: x(ms), y: height - 4, "text-anchor": "middle"}, hour ? localTime(ms) : localTime(ms, {weekday: "short"}).slice(0, 3));
  }
  for (const line of ["plan", "actual"]) {
    const powers = steps.map(step => step[`${line}_kw`]);
    const pieces = steps.map(({ms}, index) => powers[index] === null ? ""
      : `${index && powers[index - 1] !== null ? "L" : "M"}${x(ms)} ${y(powers[index])}H${x(ms + stepMs)}`);
    addToChart("path", {class: line, d: pieces.join("")});
  }
  addToChart("path", {class: "limit", d: `M${left} ${y(site.import_limit_kw)}H${width}`});
  addToChart("path", {class: "now", d: `M${x(Date.parse(site.time))} ${top}V${bottom}`});
}

$("#login").onsubmit = event => {
  event.preventDefault();
  useToken(event.target.token.value.trim());
  event.target.reset();
  refresh();
};
$("#dialog form").onsubmit = event => {
  event.preventDefault();
  api(override.path, "PUT", {[override.key]: Math.round(100 * event.target.amount.valueAsNumber / override.scale) / 100, minutes: event.target.minutes.valueAsNumber})
    .then(() => { $("#dialog").close(); refresh(); }, error => { $("#dialog .bad").textContent = error.message; });
};
$("#cancel").onclick = () => $("#dialog").close();

addEventListener("hashchange", takeTokenFromAddress);
takeTokenFromAddress();
(async function loop() { await refresh(); setTimeout(loop, REFRESH_MS); })();
