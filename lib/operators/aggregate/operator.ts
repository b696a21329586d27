import { LOOKUP_STORE, LookupMarkers, lookupUntilMs } from "../lookup-markers.ts";
import type { Operator, StoreContext } from "../operator.ts";
import { type AggregateSpec, aggregationOf } from "./aggregation.ts";
import { collectorOf } from "./collectors.ts";
import type { Totals } from "./fold.ts";
import { AggregateRun } from "./run.ts";
import { seedGroups } from "./seed.ts";

export type { AggregateSpec };

/** Throws for an aggregation that cannot work. */
export function aggregateOperator(spec: AggregateSpec): Operator<Totals | null> {
  const aggregation = aggregationOf(spec);
  const untilMs = lookupUntilMs(spec.lookupState);
  const isMarked = aggregation.description.stores.includes(LOOKUP_STORE);
  const markersOf = (context: StoreContext) => (isMarked ? new LookupMarkers(context, untilMs) : undefined);
  return {
    description: aggregation.description,
    wantsWatermark: spec.outputMode !== "complete",
    collector: (_, context) => collectorOf(aggregation, context),
    run: ([collected = []], context) =>
      new AggregateRun(aggregation, context, untilMs, markersOf(context)).run(collected),
    seed: (seeds, context) => seedGroups(aggregation, seeds, context, markersOf(context)),
  };
}
