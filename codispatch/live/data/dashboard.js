"use strict";
// All that comes from the site goes into the page as textContent, never as markup.
const REFRESH_MS = 1000, PLAN_EVERY = 5;
const MODES = {plan: ["Following the plan", "good"], equal_share: ["Equal share", ""], safe: ["Safe currents", "bad"]};
const $ = (selector, within = document) => within.querySelector(selector);
const figure = (value, unit) => value === null ? "–" : `${(Math.round(value * 10) / 10).toFixed(1)} ${unit}`;
let token = sessionStorage.getItem("token"), site = null, plan = null, refreshes = 0, order = null;

function clock(time, more = {}) {
  return new Date(time).toLocaleString("en-GB", {timeZone: site.timezone, hour: "2-digit", minute: "2-digit", ...more});
}

// With its date, unless that is today's.
function when(time) {
  const day = own => new Date(own).toLocaleDateString("en-GB", {timeZone: site.timezone});
  return clock(time, day(time) === day(site.time) ? {} : {day: "numeric", month: "short"});
}

function element(name, text = "", className = "") {
  return Object.assign(document.createElement(name), {textContent: text, className});
}

async function api(path, method = "GET", body = undefined) {
  const headers = {"Authorization": `Bearer ${token}`, "Content-Type": "application/json"};
  const response = await fetch(`api/${path}`, {method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(8000)});
  if (response.status === 401) useToken(null, "This token is wrong.");
  if (!response.ok) throw new Error((await response.json()).detail);
  return response.status === 204 ? null : response.json();
}

function useToken(given, refusal = "") {
  if (given && !/^[!-~]+$/.test(given)) return useToken(null, "This token is wrong.");
  token = given;
  if (token) sessionStorage.setItem("token", token); else sessionStorage.removeItem("token");
  $("#login").hidden = Boolean(token);
  $("#refusal").textContent = refusal;
  if (!token) $("main").hidden = true;
}

async function refresh() {
  if (!token) return;
  try {
    site = await api("status");
    if (refreshes++ % PLAN_EVERY === 0 || !plan) plan = await api("plan");
    $("#lost").hidden = true;
    show();
  } catch {
    $("#lost").hidden = !token;
    $("#lost").textContent = "The site does not answer." + (site ? ` What you see is from ${clock(site.time)}.` : "");
  }
}

function badge(node, text, grade) {
  Object.assign(node, {textContent: text, className: `badge ${grade}`});
}

function show() {
  $("main").hidden = false;
  document.title = $("#name").textContent = site.name;
  const heldBack = site.mode === "plan" && site.reference_kw > site.import_limit_kw + 0.1;
  badge($("#mode"), ...(site.watch_only ? ["Watching only", ""] : heldBack ? ["Held below the plan", ""] : MODES[site.mode]));
  $("#time").textContent = clock(site.time, {weekday: "short", day: "numeric", month: "short"});
  $("#note").textContent = site.alarms.some(alarm => alarm.text === site.note) ? "" : site.note;
  const alarms = site.alarms.map(alarm => `${alarm.subject && alarm.subject + ": "}${alarm.text} Since ${when(alarm.since)}.`);
  if (alarms.join("") !== $("#alarms").textContent) $("#alarms").replaceChildren(...alarms.map(text => element("p", text, "alarm")));
  $("#power").textContent = figure(site.power_kw, "kW");
  $("#reference").textContent = figure(site.reference_kw, "kW");
  $("#limit").textContent = figure(site.import_limit_kw, "kW");
  const imposed = site.grid_limit && site.grid_limit.start <= site.time;
  $("#imposed").textContent = !site.grid_limit ? "" : `The grid operator allows ${figure(site.grid_limit.import_kw, "kW")}`
    + `${imposed ? "" : " from " + when(site.grid_limit.start)} until ${when(site.grid_limit.until)}.`;
  $("#fuse").textContent = `Current, of ${figure(site.limit_a, "A")}`;
  $("#phases").replaceChildren(...(site.currents_a ?? []).flatMap((current, phase) => [
    element("span", `L${phase + 1}`),
    Object.assign(element("meter"), {value: Math.abs(current) / (site.limit_a || 1), low: 0.9, high: 0.999, optimum: 0}),
    element("span", figure(current, "A")),
  ]));
  $("#sources").textContent = Object.entries(site.sources_kw).map(([name, kw]) => `${name} ${figure(kw, "kW")}`).join(" · ");
  $("#storage").hidden = !site.batteries.length;
  cards("connectors", connectorCard);
  cards("batteries", batteryCard);
  chart();
}

function connectorCard(own) {
  const car = own.session, limit = own.limit_a === null ? `Would get ${figure(own.share_a, "A")}` : `Limit ${figure(own.limit_a, "A")}`;
  const state = !own.online ? ["Offline", "bad"] : own.status === "Faulted" ? ["Fault", "bad"] : !car ? ["Free", ""]
    : !car.authorised ? ["Not authorised", "bad"] : own.power_kw > 0.1 ? ["Charging", "good"] : ["Waiting", ""];
  const details = !car ? [`Safe current ${figure(own.safe_a, "A")}`] : [
    `${limit} of ${figure(own.max_a, "A")}`,
    `${figure(car.energy_kwh, "kWh")}${car.stated_kwh === null ? "" : " of " + figure(car.stated_kwh, "kWh")} since ${when(car.arrival)}`,
    ...(car.stated_departure ? [`Leaves ${when(car.stated_departure)}`] : []),
  ];
  const field = {key: "current_a", label: "Current, A", unit: "A", min: 0, max: own.max_a};
  return {state, details, field, figure: figure(own.power_kw, "kW"), share: car ? (own.limit_a ?? own.share_a) / own.max_a : 0};
}

function batteryCard(own) {
  const state = !own.online ? ["Offline", "bad"] : own.power_kw > 0.1 ? ["Charging", "good"] : own.power_kw < -0.1 ? ["Discharging", "good"] : ["Idle", ""];
  const field = {key: "power_kw", label: "Power, kW (positive charges)", unit: "kW", min: -own.max_power_kw, max: own.max_power_kw};
  const details = [`Charged to ${figure(own.soc === null ? null : 100 * own.soc, "%")}`, `Set-point ${figure(own.set_power_kw, "kW")}`];
  return {state, details, field, figure: figure(own.power_kw, "kW"), share: own.soc ?? 0};
}

// Cards are kept and only refilled, so that a refresh never takes a button from under a finger.
function cards(kind, describe) {
  const list = $(`#${kind}`);
  if (list.children.length !== site[kind].length) list.replaceChildren(...site[kind].map(() => $("#card").content.cloneNode(true)));
  site[kind].forEach((own, index) => {
    const card = list.children[index], view = describe(own), path = `${kind}/${encodeURIComponent(own.name)}/override`;
    $("h3", card).textContent = own.name;
    badge($(".badge", card), ...view.state);
    $(".figure", card).textContent = view.figure;
    $("meter", card).value = view.share;
    $(".details", card).textContent = view.details.join("\n");
    $(".order", card).textContent = own.override ? `Overridden: ${figure(own.override[view.field.key], view.field.unit)} until ${when(own.override.until)}` : "";
    $(".actions", card).hidden = site.watch_only;
    $(".release", card).hidden = !own.override;
    $(".release", card).onclick = () => api(path, "DELETE").then(refresh, error => alert(error.message));
    $(".override", card).onclick = () => askForOverride(own.name, path, view.field);
  });
}

function askForOverride(name, path, field) {
  order = {path, key: field.key};
  $("#dialog h2").textContent = `Override ${name}`;
  $("#quantity").textContent = field.label;
  $("#dialog .bad").textContent = "";
  Object.assign($("#dialog [name=amount]"), {min: field.min, max: field.max, value: field.min < 0 ? 0 : field.max});
  $("#dialog").showModal();
}

function chart() {
  const svg = $("#chart"), {width, height} = svg.getBoundingClientRect(), left = 36, below = 22, stepMs = 1000 * plan.step_s;
  const steps = plan.steps.map(step => ({...step, ms: Date.parse(step.time)})), first = steps[0].ms, last = steps.at(-1).ms + stepMs;
  const values = [0, 1, site.import_limit_kw, ...steps.flatMap(step => [step.plan_kw ?? 0, step.actual_kw ?? 0])];
  const rough = (Math.max(...values) - Math.min(...values)) / 5, decade = 10 ** Math.floor(Math.log10(rough));
  const grid = decade * [1, 2, 5, 10].find(factor => factor * decade >= rough);
  const low = grid * Math.floor(Math.min(...values) / grid), high = grid * Math.ceil(Math.max(...values) / grid);
  const x = ms => left + (width - left) * (ms - first) / (last - first), y = kw => 8 + (height - below - 8) * (high - kw) / (high - low);
  const add = (name, attributes, text = "") => {
    const node = svg.appendChild(document.createElementNS("http://www.w3.org/2000/svg", name));
    for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
    node.textContent = text;
  };
  svg.replaceChildren();
  for (let kw = low; kw <= high + grid / 2; kw += grid) {
    add("path", {d: `M${left} ${y(kw)}H${width}`});
    add("text", {x: left - 6, y: y(kw) + 4, "text-anchor": "end"}, +kw.toFixed(1));
  }
  const hours = [2, 3, 6, 12].find(own => x(first + own * 3.6e6) - left >= 56) ?? 24;
  for (const {ms} of steps) {
    const [hour, minute] = clock(ms).split(":").map(Number);
    if (!minute && hour % hours === 0) add("text", {x: x(ms), y: height - 4, "text-anchor": "middle"}, hour ? clock(ms) : clock(ms, {weekday: "short"}).slice(0, 3));
  }
  for (const key of ["plan", "actual"]) {
    const pieces = steps.map((step, n) => step[`${key}_kw`] === null ? ""
      : `${n && steps[n - 1][`${key}_kw`] !== null ? "L" : "M"}${x(step.ms)} ${y(step[`${key}_kw`])}H${x(step.ms + stepMs)}`);
    add("path", {class: key, d: pieces.join("")});
  }
  add("path", {class: "limit", d: `M${left} ${y(site.import_limit_kw)}H${width}`});
  add("path", {class: "now", d: `M${x(Date.parse(site.time))} 8V${height - below}`});
}

$("#login").onsubmit = event => {
  event.preventDefault();
  useToken(event.target.token.value.trim());
  event.target.reset();
  refresh();
};
$("#dialog form").onsubmit = event => {
  event.preventDefault();
  api(order.path, "PUT", {[order.key]: event.target.amount.valueAsNumber, minutes: event.target.minutes.valueAsNumber})
    .then(() => { $("#dialog").close(); refresh(); }, error => { $("#dialog .bad").textContent = error.message; });
};
$("#cancel").onclick = () => $("#dialog").close();

function takeTokenFromAddress() {
  useToken(location.hash.startsWith("#token=") ? location.hash.slice("#token=".length) : token);
  history.replaceState(null, "", location.pathname);
}

addEventListener("hashchange", takeTokenFromAddress);
takeTokenFromAddress();
(async function loop() { await refresh(); setTimeout(loop, REFRESH_MS); })();
