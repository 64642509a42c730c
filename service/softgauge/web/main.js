// Opens the page that the address names.

import { addressedSensor } from "./address.js";
import { unlock } from "./dialog.js";
import { html, write } from "./dom.js";
import { openOverview } from "./overview/page.js";
import { openSensor } from "./sensor/page.js";
import { keepToken, takeTokenFromAddress, token } from "./token.js";

const main = document.querySelector("main");
const lock = document.getElementById("lock");
let page;

function open() {
  takeTokenFromAddress();
  page?.abort();
  page = new AbortController();
  const name = addressedSensor();
  const trail = name ? [html("a", { href: "#/" }, "All sensors"), html("span", { "aria-current": "page" }, name)] : [];
  document.getElementById("trail").replaceChildren(...trail);
  main.replaceChildren();
  if (name) openSensor(main, name, page.signal);
  else openOverview(main, page.signal);
}

const showLock = () => write(lock, token() ? "Lock" : "Unlock");

lock.onclick = () => (token() ? keepToken(null) : unlock());
document.getElementById("banner-unlock").onclick = () => unlock();
addEventListener("tokenchange", showLock);
addEventListener("hashchange", () => {
  document.querySelector("dialog")?.close();
  open();
  main.focus({ preventScroll: true });
});
showLock();
open();
