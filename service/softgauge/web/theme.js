// Light or dark. Not a module, so that it runs before the first paint and a dark room gets no white flash.
{
  const system = matchMedia("(prefers-color-scheme: dark)");
  const root = document.documentElement;
  const other = () => (root.dataset.theme === "dark" ? "light" : "dark");
  let chosen = null;
  try {
    chosen = localStorage.getItem("softgauge.theme");
  } catch {
    // The browser forbids storage, so a choice lasts only until the page is closed.
  }

  const apply = () => {
    root.dataset.theme = chosen ?? (system.matches ? "dark" : "light");
    const button = document.getElementById("theme");
    if (button) button.textContent = other() === "dark" ? "Dark" : "Light";
    dispatchEvent(new Event("themechange"));
  };

  apply();
  system.addEventListener("change", apply);
  addEventListener("DOMContentLoaded", () => {
    apply();
    document.getElementById("theme").addEventListener("click", () => {
      chosen = other();
      apply();
      localStorage.setItem("softgauge.theme", chosen);
    });
  });
}
