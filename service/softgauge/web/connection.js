// Whether the numbers on the page are fresh. They are only while replies keep proving it: silence of any
// cause, in the service, the network or this script, greys the page.

import { ServiceError, serviceTime } from "./api.js";
import { write } from "./dom.js";
import { poll } from "./poll.js";
import { sentence } from "./quality.js";
import { clock, duration } from "./times.js";

const POLL_SECONDS = 1;
/** Counted from when the request was sent, so that a slow reply is not taken for a new one. */
export const FRESH_SECONDS = 4;

const part = (id) => document.getElementById(id);
const now = () => ({ wall: Date.now() / 1000, steady: performance.now() / 1000, service: serviceTime() });
// The steady clock stops while a tablet sleeps, and the wall clock can be set back.
const since = (then) => Math.max(now().wall - then.wall, now().steady - then.steady);

let title = "";
let status = "";

/** The tab shows `text`, and before it `summary` for as long as that is known to be true. */
export function setTitle(text, summary = "") {
  [title, status] = [text, summary];
}

function headline(problem) {
  if (problem.status === 401) return "This service shows nothing without the token.";
  return problem.status === 0 ? "Connection lost." : "No live data.";
}

function render(state, problem, shownAt) {
  const lost = state === "lost";
  document.documentElement.dataset.connection = state;
  const waiting = document.hidden ? "Paused" : "Connecting";
  write(part("pulse"), { live: "Live", waiting, lost: "Not live" }[state]);
  // Only a live page has a bare title, which says that all is well.
  document.title = [{ live: status, waiting, lost: "NOT LIVE" }[state], title, "softgauge"].filter(Boolean).join(" · ");
  part("banner").hidden = !lost;
  write(part("banner-title"), lost ? headline(problem) : "");
  if (!lost) return;
  const age = shownAt && `${clock(shownAt.service)}, ${duration(Math.round(since(shownAt)))} ago`;
  const warning = age ? `Do not act on these numbers: they are from ${age}.` : "";
  write(part("banner-text"), `${sentence(problem.message)} ${warning}`);
  part("banner-unlock").hidden = problem.status !== 401;
}

/**
 * Keep a page live until `signal` aborts. `load(unbroken)` fetches what `show` then draws; `unbroken` is
 * false if the service may have restarted since the last reply.
 */
export function keepLive(signal, load, show) {
  let shownAt = null;
  let problem = null;
  let askingSince = now();

  const isFresh = () => !problem && shownAt !== null && since(shownAt) < FRESH_SECONDS;

  function judge() {
    if (signal.aborted) return;
    if (isFresh()) render("live");
    else if (problem) render("lost", problem, shownAt);
    else if (document.hidden || since(askingSince) < FRESH_SECONDS) render("waiting");
    else render("lost", new ServiceError("the service does not answer", 0), shownAt);
  }

  const refresh = poll(signal, () => POLL_SECONDS, async () => {
    const asked = now();
    try {
      const reply = await load(isFresh());
      if (signal.aborted) return;
      show(reply);
      [shownAt, problem] = [asked, null];
    } catch (error) {
      problem = error;
      if (!(error instanceof ServiceError)) reportError(error);
    }
    judge();
  });

  const timer = setInterval(judge, 250);
  signal.addEventListener("abort", () => clearInterval(timer));
  document.addEventListener("visibilitychange", () => {
    askingSince = now();
    judge();
  }, { signal });
  addEventListener("tokenchange", refresh, { signal });
  judge();
  return refresh;
}
