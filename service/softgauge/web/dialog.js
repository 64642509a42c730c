// Forms in a modal dialog, and the short message that follows them.

import { button, html, write } from "./dom.js";
import { sentence } from "./quality.js";
import { keepToken, token } from "./token.js";

let toastTimer;

export function toast(text, { failed = false } = {}) {
  const element = document.getElementById("toast");
  element.classList.toggle("failed", failed);
  element.textContent = sentence(text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => write(element, ""), failed ? 12_000 : 6000);
}

export const toastFailure = (error) => toast(error.message, { failed: true });

export function field(text, control, hint = null) {
  return html("div.field", html("label", html("span", text), control), hint && html("small", hint));
}

export function input(name, attributes = {}) {
  return html("input", { name, autocomplete: "off", ...attributes });
}

/**
 * `submit(values)` may return a message to show. If it throws, the form stays open with all that was typed.
 * With `guarded`, the form also asks for the token while the page has none.
 */
export function openForm({ title, text, fields = [], verb, danger = false, guarded = true, submit }) {
  const secret = input("token", { type: "password", required: true, pattern: "\\s*[!-~]+\\s*" });
  const secretField = field("Token", secret, "From SOFTGAUGE_TOKEN, or the file “token” in the state folder.");
  const problem = html("p.problem", { role: "alert" });
  const send = html(danger ? "button.danger" : "button.primary", verb);
  const cancel = button("Cancel", () => dialog.close());
  const form = html(
    "form",
    { onsubmit },
    html("h2", title),
    text && html("p.muted", text),
    fields,
    secretField,
    problem,
    html("div.buttons", cancel, send),
  );
  const dialog = html("dialog", { "aria-label": title, onclose: () => dialog.remove() }, form);

  function askForToken() {
    secretField.hidden = secret.disabled = !guarded || token() !== null;
    secret.value = "";
  }

  async function onsubmit(event) {
    event.preventDefault();
    if (!secret.disabled) keepToken(secret.value.trim());
    send.disabled = true;
    write(problem, "");
    try {
      const message = await submit(Object.fromEntries(new FormData(form)));
      dialog.close();
      if (message) toast(message);
    } catch (error) {
      if (!dialog.open) toastFailure(error);
      write(problem, sentence(error.message));
      askForToken();
      if (!secret.disabled) secret.focus();
    } finally {
      send.disabled = false;
    }
  }

  askForToken();
  document.body.append(dialog);
  dialog.showModal();
}

/** Do something that needs the token, asking for it first if need be. */
export function withToken(work) {
  if (token()) work().catch(toastFailure);
  else unlock(work);
}

export function unlock(then = () => {}) {
  openForm({ title: "Unlock", text: "This tab keeps the token until you lock or close it.", verb: "Unlock", submit: then });
}
