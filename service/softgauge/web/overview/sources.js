// The devices that are read, and what is wrong with the service itself.

import { follower, html, table, write } from "../dom.js";
import { badge } from "../quality.js";

const MOST_NAMED = 3;
const PROTOCOLS = { modbus: "Modbus", opcua: "OPC UA" };

export function serviceProblems({ sources, storage_problem: storage }) {
  const down = sources.filter((each) => !each.up);
  const texts = down.slice(0, MOST_NAMED).map((each) => `Source ${each.name} is down: ${each.problem ?? "no reply yet"}`);
  if (down.length > MOST_NAMED) texts.push(`${down.length} sources are down in all: see the list at the bottom`);
  if (storage) texts.push(`Records are not being stored: ${storage}`);
  return texts.map((text) => ({ state: "bad", text }));
}

function row({ name, protocol }) {
  const [state, problem] = [badge(), html("td")];
  return {
    element: html("tr", html("td", name), html("td", PROTOCOLS[protocol] ?? protocol), html("td", state.element), problem),
    update(source) {
      state.update(source.up ? "good" : "bad");
      write(problem, source.problem ?? "");
    },
  };
}

export function sourceList() {
  const [count, body] = [html("span.live"), html("tbody")];
  const follow = follower(body, (each) => each.name, row);
  return {
    element: html("details.card", html("summary", "Sources ", count), table(["Source", "Protocol", "Link", "Problem"], body)),
    update(sources) {
      write(count, `${sources.filter((each) => each.up).length} of ${sources.length} up`);
      follow(sources);
    },
  };
}
