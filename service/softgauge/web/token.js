// The bearer token. It lasts as long as the tab, and never stays in the address bar.

const KEY = "softgauge.token";
let held = null;
try {
  held = sessionStorage.getItem(KEY);
} catch {
  // The browser forbids storage.
}

export const token = () => held;

export function keepToken(value) {
  held = value || null;
  try {
    if (held) sessionStorage.setItem(KEY, held);
    else sessionStorage.removeItem(KEY);
  } catch {
    // It then lasts until the page is loaded again.
  }
  dispatchEvent(new Event("tokenchange"));
}

/** The demo prints a link that ends in `#token=…`. */
export function takeTokenFromAddress() {
  if (!location.hash.startsWith("#token=")) return;
  keepToken(location.hash.slice("#token=".length));
  history.replaceState(null, "", "#/");
}
