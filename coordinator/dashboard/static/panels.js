// The header, the flags and the agents' table.

import { byId, count, duration, html, localTime, timeOfDay } from "./dom.js";

const SEVERITY = ["absent", "degraded", "flagged", "idle", "running"];
const ALARMS = ["absent", "diverged"];
const MEANINGS = new Map([
  ["absent", "gives no estimate"],
  ["diverged", "has diverged"],
  ["degraded", "is being predicted"],
  ["missing", "has no reading"],
  ["held", "has no reading, and is held"],
  ["spike", "has spiked"],
  ["late", "had a result too old to use"],
  ["frozen", "is frozen"],
  ["bias", "disagrees with the model"],
  ["outside", "is outside the training range"],
]);
const HEALTH = {
  starting: ["Starting", ""],
  ok: ["Running", ""],
  degraded: ["Degraded", "warn"],
  stalled: ["Stalled", "alarm"],
  failed: ["Failed", "alarm"],
  stopped: ["Stopped", "warn"],
  finished: ["Finished", ""],
};
const LISTED_FLAGS = 100;

function split(flag) {
  const colon = flag.indexOf(":");
  return colon < 0 ? [flag, ""] : [flag.slice(0, colon), flag.slice(colon + 1)];
}

// By agent: how it is drawn, and its state in words.
export function conditionsOf(now) {
  const raised = new Map(now.agents.map(({ name }) => [name, []]));
  for (const { flag, agents, active } of now.flags) {
    if (active) for (const agent of agents) raised.get(agent)?.push(flag);
  }
  return new Map(
    now.agents.map(({ name, state }) => {
      const flags = raised.get(name);
      let look = SEVERITY.includes(state) ? state : "idle";
      if (flags.some((flag) => ALARMS.includes(split(flag)[0]))) look = "absent";
      else if (look === "running" && flags.length) look = "flagged";
      return [name, { look, words: [state, ...flags].join(", ") }];
    }),
  );
}

export function showHealth(words, level) {
  Object.assign(byId("health"), { textContent: words, className: `pill ${level}` });
}

export function showHeader(plant, now, conditions) {
  const states = plant.signals.filter(({ kind }) => kind === "state").length;
  const pace = now.period ? `a sample every ${duration(now.period)}` : now.period === 0 ? "lockstep" : "waiting";
  byId("about").textContent = `${count(states)} states · ${plant.method} · ${pace}`;
  showHealth(...(HEALTH[now.health] ?? [now.health, ""]));
  const up = [...conditions.values()].filter(({ look }) => look !== "absent" && look !== "idle").length;
  const slowest = Math.max(0, ...now.agents.map((agent) => agent.step_us?.p99 ?? 0));
  const late = now.agents.reduce((sum, agent) => sum + agent.missed_deadlines, 0);
  const label = now.labels.at(-1);
  const tiles = [
    [`Latest of ${count(now.rows)} samples`, label ? localTime(label).replace(/(:\d\d)\.\d+$/, "$1") : "–"],
    ["Agents up", `${up} / ${conditions.size}`, up < conditions.size && "alarm"],
    ["Readings", `${now.readings ?? "–"} / ${plant.signals.length - states}`, now.missing && "warn"],
    ["Slowest p99", slowest ? duration(slowest / 1e6) : "–", now.deadline && slowest / 1e6 > now.deadline && "warn"],
    ["Missed deadlines", count(late)],
    ["Dropped", count(now.drops)],
  ];
  byId("tiles").replaceChildren(
    ...tiles.map(([name, value, level]) => html("div", {}, html("dt", {}, name), html("dd", { class: level || "" }, value))),
  );
}

export function showFlags(flags) {
  const rank = ({ flag, active }) => (!active ? 2 : ALARMS.includes(split(flag)[0]) ? 0 : 1);
  const rows = flags.toSorted((a, b) => rank(a) - rank(b)).slice(0, LISTED_FLAGS).map((spell) => {
    const [kind, name] = split(spell.flag);
    const when = spell.active ? `since ${timeOfDay(spell.first)}` : `until ${timeOfDay(spell.last)}`;
    return html(
      "tr",
      { class: ["alarm", "warn", "past"][rank(spell)], title: `${spell.flag}, for ${count(spell.rows)} samples` },
      html("td", {}, html("b", {}, name), MEANINGS.get(kind) ?? kind),
      html("td", { class: "n" }, when),
    );
  });
  byId("flag-count").textContent = `${count(flags.filter(({ active }) => active).length)} active`;
  byId("flags").replaceChildren(...(rows.length ? rows : [html("tr", { class: "past" }, html("td", {}, "None so far"))]));
}

export function showAgents(agents, conditions) {
  const longest = Math.max(1, ...agents.map((agent) => agent.step_us?.p99 ?? 0));
  const rank = ({ name }) => SEVERITY.indexOf(conditions.get(name).look);
  const rows = agents.toSorted((a, b) => rank(a) - rank(b)).map((agent) => {
    const { look, words } = conditions.get(agent.name);
    const { p50 = 0, p99 = 0 } = agent.step_us ?? {};
    const bar = (part, whole, ...inner) => html("div", { style: `width: ${(100 * part) / (whole || 1)}%` }, ...inner);
    const cells = [...[p50, p99].map((time) => (time ? duration(time / 1e6) : "–")), count(agent.lag), count(agent.missed_deadlines)];
    return html(
      "tr",
      { title: `${agent.name}: ${words}. Restarts: ${count(agent.restarts)}` },
      html("td", {}, html("i", { class: `dot ${look}` }), agent.name),
      html("td", { class: "bar" }, bar(p99, longest, bar(p50, p99))),
      ...cells.map((cell) => html("td", { class: "n" }, cell)),
    );
  });
  byId("agents").replaceChildren(...rows);
}
