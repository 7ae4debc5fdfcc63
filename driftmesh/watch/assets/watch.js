"use strict";
// Polls the network's status, shows it, and turns clicks into changes.

const POLL_MILLISECONDS = 500;
const byId = (id) => document.getElementById(id);
const token = () => new URLSearchParams(location.hash.slice(1)).get("token");
let news = { phase: "starting" };
let items = new Map();
let view = null;
let changing = false;

const isLive = () => news.phase === "starting" || news.phase === "running";
const canChange = () => Boolean(token()) && isLive();

/** What a click on a node, link or fault does. A cause may reach further than the item, so it is named. */
function choiceFor(item) {
  if (item.causes.length) {
    const text = item.name === undefined ? "Heal" : "Restart";
    const label = `${text}: ${item.causes.map((cause) => news.healable[cause]).join("; ")}`;
    return { text, label, request: { action: "heal", causes: item.causes } };
  }
  if (item.ends) {
    return { text: "Cut", label: `Cut ${item.a} – ${item.b}`, request: { action: "cut", nodes: [item.a], others: [item.b] } };
  }
  if (item.name === undefined) return { text: "Heal", label: "Set in [links], so it cannot be healed" };
  return { text: "Crash", label: `Crash ${item.name}`, request: { action: "crash", nodes: [item.name], forget: byId("forget").checked } };
}

async function change(request) {
  if (changing || !request || !canChange()) return;
  changing = true;
  let answer;
  try {
    const headers = { Authorization: `Bearer ${token()}`, "Content-Type": "application/json" };
    answer = await (await fetch("change", { method: "POST", headers, body: JSON.stringify(request) })).json();
  } catch {
    answer = { error: "driftmesh watch did not answer." };
  }
  await refresh();
  byId("answer").textContent = answer.words ?? `Refused: ${answer.error}`;
  byId("answer").classList.toggle("refused", !answer.words);
  changing = false;
}

function motionText(u, v) {
  const bearing = Math.round((Math.atan2(u, v) * 180) / Math.PI + 360) % 360;
  return `${formatNumber(Math.hypot(u, v))} ${news.legend.speed_unit}, ${bearing}°`;
}

const clockText = (time) => time?.replace("T", " ").replace("Z", "") ?? "–";

/** [heading, text(node)] for each column that this network has anything for. */
function nodeColumns() {
  const any = (test) => news.nodes.some(test);
  return [
    ["Node", (node) => node.name],
    ["Status", (node) => spaced(statusOf(node))],
    ["Age", (node) => ageText(node.age)],
    news.stream && ["Last report", (node) => clockText(node.last_report)],
    view.hasMotion && ["Estimate", (node) => (hasMotion(node) ? motionText(node.u, node.v) : "–")],
    news.legend.value && [news.legend.value, (node) => (node.value === null ? "–" : formatNumber(node.value, 5))],
    any((node) => node.role === "relay") && ["Relay contact", (node) => contactText(node, news.step)],
    news.clock === "live" && ["Backlog", (node) => String(node.backlog ?? "–")],
    any((node) => node.troubles?.length) && ["Trouble", (node) => node.troubles?.join("; ") ?? ""],
  ].filter(Boolean);
}

const LINK_COLUMNS = [
  ["Link", (link) => `${link.a} – ${link.b}`],
  ["State", (link) => link.state],
  ["Delivered", (link) => String(link.delivered)],
  ["Dropped", (link) => String(link.dropped)],
  ["Arriving", (link) => percent(deliveredShare(link))],
];

function describe(item) {
  const [[, name], ...columns] = item.ends ? LINK_COLUMNS : nodeColumns();
  const click = canChange() ? [`Click → ${choiceFor(item).label}`] : [];
  return [name(item), ...columns.map(([heading, text]) => `${heading}: ${text(item)}`), ...click];
}

function createView() {
  const act = (item) => change(choiceFor(item).request);
  byId("network").hidden = false;
  const map = createNetworkMap(byId("map"), news.legend, { describe, act });
  const table = (id) => createTable(byId(id), { press: (key) => act(items.get(key)), point: map.point });
  const trend = (title, least = 0) => createTrend(byId("trends"), title, least);
  return {
    map,
    nodeMap: createNodeMap(byId("node-map"), news.legend.length_unit),
    tables: { nodes: table("nodes"), links: table("links"), faults: table("faults"), nowcast: table("nowcast") },
    trends: {
      reporting: trend("Nodes reporting"),
      arriving: trend("Messages arriving", 1),
      ok: trend("Estimates ok"),
      motion: trend("Median estimate"),
      value: trend(`${news.legend.value}, median of the nodes`),
    },
  };
}

/** Gives each node, link and fault a key, and each link its ends. */
function index() {
  const byName = new Map(news.nodes.map((node) => [node.name, Object.assign(node, { key: nodeKey(node) })]));
  for (const link of news.links) {
    Object.assign(link, { key: linkKey(link), ends: [byName.get(link.a), byName.get(link.b)], look: linkLook(link) });
  }
  const healable = Object.entries(news.healable).map(([key, text]) => ({ key, text, causes: [key] }));
  const standing = news.faults.slice(0, news.faults.length - healable.length);
  news.events = [...standing.map((text) => ({ key: "standing", text, causes: [] })), ...healable];
  items = new Map([...news.nodes, ...news.links, ...news.events].map((item) => [item.key, item]));
}

function showTables() {
  const wanted = byId("find").value.toLowerCase().split(/\s+/);
  const matches = (...texts) => wanted.every((word) => texts.join(" ").toLowerCase().includes(word));
  const fill = (table, columns, list, isTroubled, textIfEmpty) => {
    const rows = list.map((item) => {
      const { text, label, request } = choiceFor(item);
      const button = { text, label, enabled: Boolean(request) && canChange() };
      return { key: item.key, cells: columns.map(([, text]) => text(item)), troubled: isTroubled(item), button };
    });
    table(columns.map(([heading]) => heading), rows, textIfEmpty);
  };
  const nodes = news.nodes.filter((node) => matches(node.name, node.role, spaced(statusOf(node))));
  const links = news.links.filter((link) => matches(link.a, link.b, link.state, link.look));
  fill(view.tables.nodes, nodeColumns(), nodes, (node) => node.state !== "up", "None found.");
  const noLinks = news.links.length ? "None found." : "None has been in use lately.";
  fill(view.tables.links, LINK_COLUMNS, links, (link) => !["up", "degraded"].includes(link.state), noLinks);
  fill(view.tables.faults, [["Fault", (event) => event.text]], news.events, () => false, "None.");
  if (news.stream) showNowcast(news.nowcast.filter((row) => matches(row.place)));
  byId("heal-all").disabled = !canChange() || Object.keys(news.healable).length === 0;
}

/** A row for each place, and a column for each lead with the mean, its 90% range and any chance. */
function showNowcast(forecasts) {
  const { time, unit, trouble, left_out: leftOut } = news.stream;
  const counts = Object.entries(leftOut).filter(([, count]) => count).map(([cause, count]) => `${count} ${cause}`);
  const issued = time ? `Issued ${clockText(time)} UTC${unit ? `, in ${unit}` : ""}.` : "No step has closed yet.";
  byId("stream").hidden = false;
  setText(byId("issued"), `${issued} Readings left out: ${counts.join(", ") || "none"}.${trouble ? ` Trouble: ${trouble}.` : ""}`);
  const amount = (value) => formatNumber(Number(value.toFixed(3)));
  function cell({ value, q05, q95, chance, status }) {
    if (value === null || status === "dry" || status === "night") return spaced(status);
    return `${amount(value)} (${amount(q05)}–${amount(q95)})${chance === undefined ? "" : `, ${percent(chance)}`}`;
  }
  const leads = [...new Set(news.nowcast.map((row) => row.lead))];
  const rows = [...Map.groupBy(forecasts, (row) => row.place)].map(([key, own]) => ({ key, cells: [key, ...own.map(cell)] }));
  const headings = leads.map((lead) => (lead === 0 ? "Now" : lead % 60 ? `In ${lead} s` : `In ${lead / 60} min`));
  view.tables.nowcast(["Place", ...headings], rows, "None.");
}

function showTrends() {
  const { trends } = view;
  const { step, nodes, links } = news;
  const working = nodes.filter((node) => node.state === "up");
  const total = (name) => links.reduce((sum, link) => sum + link[name], 0);
  const arriving = deliveredShare({ delivered: total("delivered"), dropped: total("dropped") });
  const ok = working.filter((node) => node.status === "ok");
  const [u, v] = ["u", "v"].map((name) => median(ok.filter(hasMotion).map((node) => node[name])));
  const value = median(working.map((node) => node.value).filter(Number.isFinite));
  trends.reporting(step, working.length, `${working.length} of ${nodes.length}`);
  trends.arriving(step, arriving, percent(arriving));
  trends.ok(step, view.hasMotion ? ok.length : NaN, String(ok.length));
  trends.motion(step, Math.hypot(u, v), motionText(u, v));
  trends.value(step, value, formatNumber(value, 5));
}

function phaseText() {
  const step = `${formatNumber(news.step, 9)}${news.steps ? ` of ${formatNumber(news.steps, 9)}` : ""}`;
  const last = Number.isFinite(news.step) ? ` This is how it stood at step ${step}.` : "";
  const how = token()
    ? "Click a link to cut or heal it, or a node to crash or restart it. The tables' buttons do the same."
    : "View only: to change anything, open the address that driftmesh watch printed.";
  return {
    starting: `The nodes are starting. ${how}`,
    running: `Step ${step}. ${how}`,
    silent: `The network is not answering.${last}`,
    ended: `The run has ended.${last}${news.report ? ` Its report is ${news.report}.` : ""}`,
    unreachable: `driftmesh watch has stopped.${last}`,
  }[news.phase];
}

function show() {
  const title = news.nodes ? `${news.name}: ${formatNumber(news.node_count, 9)} nodes` : "No network";
  document.title = `${title} · driftmesh watch`;
  document.body.classList.toggle("halted", !isLive());
  setText(byId("title"), title);
  setText(byId("phase"), phaseText());
  if (!news.nodes) return;
  index();
  view ??= createView();
  view.hasMotion ||= news.nodes.some(hasMotion);
  view.map.show(news);
  view.nodeMap(news.nodeMap);
  showTables();
  showTrends();
}

let asked = 0;
async function refresh() {
  const turn = ++asked;
  const latest = await fetch("status").then((reply) => reply.json()).catch(() => ({ ...news, phase: "unreachable" }));
  if (turn !== asked) return; // An older answer would undo a click.
  // Another run in the same folder needs a new map.
  if (view && latest.nodes && ["name", "job", "node_count"].some((key) => latest[key] !== news[key])) return location.reload();
  // The routes keep the names that they were released with: `sketch` for a node's map, `words` for a message.
  news = { nodeMap: latest.sketch, ...latest };
  show();
}

async function poll() {
  const began = performance.now();
  try {
    if (!document.hidden && !changing) await refresh();
  } finally {
    // A large network is redrawn less often, which keeps the page responsive.
    setTimeout(poll, clamp(2 * (performance.now() - began), POLL_MILLISECONDS, 5000));
  }
}

byId("find").addEventListener("input", showTables);
byId("heal-all").addEventListener("click", () => change({ action: "heal" }));
poll();
