// Building and updating elements. Strings only ever become text nodes.

function filled(element, classes, parts) {
  if (classes.length) element.classList.add(...classes);
  for (const part of parts.flat()) {
    if (part instanceof Node || typeof part === "string") element.append(part);
    else if (part) set(element, part);
  }
  return element;
}

/** `html("p.note", {title: "…"}, "text", child)`. Parts that are null or false are left out. */
export function html(selector, ...parts) {
  const [tag, ...classes] = selector.split(".");
  return filled(document.createElement(tag), classes, parts);
}

export function svg(selector, ...parts) {
  const [tag, ...classes] = selector.split(".");
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), classes, parts);
}

/** Set attributes and `on…` listeners. Null and false remove an attribute. */
export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    const text = value === true ? "" : String(value);
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (value === false || value == null) element.removeAttribute(name);
    else if (element.getAttribute(name) !== text) element.setAttribute(name, text);
  }
}

/** Leaves equal text alone, which keeps a selection and spares screen readers. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function button(label, onclick, selector = "button") {
  return html(selector, { type: "button", onclick }, label);
}

export function press(element, pressed) {
  set(element, { "aria-pressed": String(pressed) });
}

export function card(title, ...parts) {
  return html("section.card", { "aria-label": title }, html("h2", title), ...parts);
}

/** A heading that starts with ">" is aligned for numbers. */
export function table(headings, body) {
  const cells = headings.map((text) =>
    html(text.startsWith(">") ? "th.right" : "th", { scope: "col" }, text.replace(/^>/, "")),
  );
  return html("div.scroll", html("table", html("thead", html("tr", cells)), body));
}

/**
 * Returns a function that makes the children of `parent` follow a list. `create(item)` gives
 * `{element, update}`; an item keeps its element, and so the keyboard focus, while its key is listed.
 */
export function follower(parent, keyOf, create) {
  let rows = new Map();
  return (items) => {
    const focused = document.activeElement;
    const next = new Map(items.map((item) => [keyOf(item), rows.get(keyOf(item)) ?? create(item)]));
    for (const [key, row] of rows) {
      if (next.has(key)) continue;
      row.element.remove();
      row.close?.();
    }
    rows = next;
    for (const item of items) rows.get(keyOf(item)).update?.(item);
    let place = parent.firstChild;
    for (const { element } of rows.values()) {
      if (element === place) place = place.nextSibling;
      else parent.insertBefore(element, place);
    }
    if (focused !== document.activeElement && parent.contains(focused)) focused.focus({ preventScroll: true });
    return [...rows.values()];
  };
}
