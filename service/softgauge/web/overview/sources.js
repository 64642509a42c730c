// The devices that are read, and what is wrong with the service itself.

import { follower, html, table, write } from "../dom.js";
import { badge } from "../quality.js";

const MOST_NAMED = 3;
const PROTOCOLS = { modbus: "Modbus", opcua: "OPC UA" };

/** A line is up while any of its devices answers. */
const health = ({ up, problem }) => (!up ? "bad" : problem ? "uncertain" : "good");

export function serviceProblems({ sources, storage_problem: storage }) {
  const ailing = ["bad", "uncertain"].flatMap((state) => sources.filter((each) => health(each) === state));
  const problems = ailing.slice(0, MOST_NAMED).map((each) => ({
    state: health(each),
    text: `Source ${each.name} is ${each.up ? "partly down" : "down"}: ${each.problem ?? "no reply yet"}`,
  }));
  const add = (text) => problems.push({ state: "bad", text });
  if (ailing.length > MOST_NAMED) add(`${ailing.length} sources have problems in all: see the list at the bottom`);
  if (storage) add(`Records are not being stored: ${storage}`);
  return problems;
}

function row({ name, protocol }) {
  const [state, problem] = [badge(), html("td")];
  return {
    element: html("tr", html("td", name), html("td", PROTOCOLS[protocol] ?? protocol), html("td", state.element), problem),
    update(source) {
      state.update(health(source));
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
