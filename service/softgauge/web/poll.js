/**
 * Run `work` now and then every `period()` seconds until `signal` aborts: one run at a time, and none while
 * the tab is hidden. Returns a function that asks for a run as soon as possible.
 */
export function poll(signal, period, work) {
  let timer;
  let running = false;
  let wanted = false;

  async function run() {
    wanted = running;
    if (running || signal.aborted || document.hidden) return;
    clearTimeout(timer);
    running = true;
    const began = performance.now();
    try {
      await work();
    } finally {
      running = false;
      timer = setTimeout(run, wanted ? 0 : Math.max(began + period() * 1000 - performance.now(), 200));
    }
  }

  document.addEventListener("visibilitychange", run, { signal });
  timer = setTimeout(run);
  return run;
}
