// Display units. The service sends the model's units, and each reply is converted here before anything is drawn.

/** A quantity of the model in its display unit. `shown` and `inModelUnit` convert a value, and `scale` an sd. */
export function displayed(quantity) {
  const { display_unit: unit, display_scale: scale, display_offset: offset, span, bounds } = quantity;

  function shown(value) {
    if (value == null) return null;
    const result = value * scale + offset;
    return Math.abs(result) < 1e-12 * Math.abs(offset) ? 0 : result; // 0 °C is not 6×10⁻¹⁴ °C
  }

  return {
    ...quantity,
    unit,
    modelUnit: quantity.unit,
    span: span?.map(shown) ?? null,
    bounds: [shown(bounds?.[0]) ?? -Infinity, shown(bounds?.[1]) ?? Infinity],
    scale,
    shown,
    inModelUnit: (value) => (value - offset) / scale,
  };
}

export const scaled = ({ scale }, difference) => (difference == null ? null : difference * scale);

export const named = (quantities, name) => quantities.find((each) => each.name === name);

export function displayedModel(model) {
  const groups = ["variables", "signals", "parameters"];
  return { ...model, ...Object.fromEntries(groups.map((group) => [group, model[group].map(displayed)])) };
}

export function displayedReading(quantity, reading) {
  return { ...reading, value: quantity.shown(reading.value), sd: scaled(quantity, reading.sd), unit: quantity.unit };
}

/** `original` keeps the model's units, for a view that shows several estimates in the unit of one. */
export function displayedSensor(model, sensor) {
  const convert = (quantities, readings) =>
    Object.fromEntries(quantities.filter(({ name }) => name in readings).map((each) => [each.name, displayedReading(each, readings[each.name])]));
  return { ...sensor, estimates: convert(model.variables, sensor.estimates), signals: convert(model.signals, sensor.signals), original: sensor };
}

/** The columns of one estimate or signal in a history. */
export function displayedColumns(quantity, columns) {
  return { ...columns, value: columns.value.map(quantity.shown), sd: columns.sd?.map((each) => scaled(quantity, each)) };
}

/** A sample from before a change of the model may be of another variable or unit, and is left as it is. */
export function displayedSample(model, sample) {
  const variable = named(model.variables, sample.variable);
  if (variable?.modelUnit !== sample.unit) return sample;
  return { ...displayedReading(variable, sample), estimate: variable.shown(sample.estimate) };
}
