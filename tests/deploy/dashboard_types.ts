// Grafana's own types, for checking a dashboard's JSON with tsc.
import type { Dashboard, GraphFieldConfig, TableFieldOptions } from "@grafana/schema";
import type * as Stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as Timeline from "@grafana/schema/dist/esm/raw/composable/statetimeline/panelcfg/x/StateTimelinePanelCfg_types.gen";
import type * as Table from "@grafana/schema/dist/esm/raw/composable/table/panelcfg/x/TablePanelCfg_types.gen";
import type * as Trend from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";

// As JSON spells it: enums are strings, and Grafana fills in the keys that are left out.
type Json<T> = 0 extends 1 & T
  ? any
  : T extends string
    ? `${T}`
    : T extends (infer Item)[]
      ? Json<Item>[]
      : T extends object
        ? { [Key in keyof T]?: Json<T[Key]> }
        : T;

interface Panels {
  stat: [Stat.Options, Record<string, never>];
  "state-timeline": [Timeline.Options, Timeline.FieldConfig & Pick<GraphFieldConfig, "spanNulls">];
  table: [Table.Options, TableFieldOptions];
  timeseries: [Trend.Options, GraphFieldConfig];
}

declare function dashboard(json: Json<Dashboard>): void;
declare function panel<Type extends keyof Panels>(
  type: Type,
  options: Json<Panels[Type][0]>,
  custom: Json<Panels[Type][1]>,
): void;
