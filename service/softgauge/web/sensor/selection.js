// Which estimates and signals have a trend of their own beside the headline's.

import { option, setOptions } from "../address.js";
import { toast } from "../dialog.js";
import { button, press } from "../dom.js";
import { icon, label } from "../quality.js";

/** An estimate and a signal may share a name, so each quantity gets a key and its group in the replies. */
export function quantities(model) {
  return [
    ...model.variables.map((each) => ({ ...each, group: "estimates", key: each.name })),
    ...model.signals.map((each) => ({ ...each, group: "signals", key: `signal.${each.name}` })),
  ];
}

/** Two things that are learned (in a batch: made), and one that is measured. */
function usual(others, batch) {
  const ofKind = (...kinds) => kinds.flatMap((kind) => others.filter((each) => each.kind === kind));
  const hidden = batch === "none" ? ofKind("parameter", "output", "state") : ofKind("output", "state");
  return [...hidden.slice(0, 2), ...ofKind("measurement", "input").slice(0, 1)];
}

export function trendSelection(model, onChange) {
  const others = quantities(model).filter((each) => each.key !== model.headline);
  const named = option("trends")?.split(",").map((key) => others.find((each) => each.key === key));
  const chosen = new Set(named?.filter(Boolean) ?? usual(others, model.batch));
  return {
    chosen: () => [...chosen],
    /** The button that adds or removes a trend. The headline always has one. */
    toggle(key) {
      const quantity = others.find((each) => each.key === key);
      if (!quantity) return null;
      const name = `Trend of ${label(quantity)}`;
      const element = button([icon("trend"), { "aria-label": name, title: name }], () => {
        if (!chosen.delete(quantity)) chosen.add(quantity);
        if (chosen.has(quantity)) toast("its trend is now at the top of the page");
        press(element, chosen.has(quantity));
        setOptions({ trends: [...chosen].map((each) => each.key).join(",") });
        onChange();
      }, "button.square");
      press(element, chosen.has(quantity));
      return element;
    },
  };
}
