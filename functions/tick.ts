import middy, { type MiddyfiedHandler } from "@middy/core";
import type { Context, S3Event, ScheduledEvent } from "aws-lambda";
import { isPlainObject } from "../lib/base/collections.ts";
import { MillpondError } from "../lib/base/errors.ts";
import { checkOptions, parsePositiveDuration } from "../lib/base/options.ts";
import type { Duration } from "../lib/base/time.ts";
import { adjustHeapGrowth, delayOptimization } from "../lib/base/v8-flags.ts";
import type { Progress, TickResult } from "../lib/checkpoint/progress.ts";
import { checkDeployment } from "../lib/deploy/check/query.ts";
import { Runner, serveTasks, threadData } from "../lib/engine/index.ts";
import { planOf, type Query } from "../lib/query/query.ts";
import { type CheckRequest, type CheckResponse, checkSite } from "./check.ts";
import { deployedCode } from "./deployed-code.ts";
import { OBSERVER_OPTIONS, Observer, type ObserverOptions } from "./observer.ts";
import { checkFields } from "./payload.ts";
import { openPlaces, type PlaceOptions, type ThreadSettings, threadsFor, workersFor } from "./settings.ts";

export interface HandlerOptions extends PlaceOptions, Trigger, ObserverOptions, ThreadSettings {
  /** Called after each batch that commits. */
  onProgress?: (progress: Progress) => void | Promise<void>;
}

/** It is a tick's result too, since middleware that was written for ticks receives it. */
type CheckResult = TickResult & CheckResponse;

type TickHandler = MiddyfiedHandler<TickEvent, TickResult> &
  ((event: CheckRequest, context: Context) => Promise<CheckResult>);

/**
 * The Lambda handler of a query. Invoke it on a schedule; invocations may overlap, repeat or die.
 *
 * @example
 * export const handler = createHandler(query, { untilIdle: true });
 */
export function createHandler(query: Query, options: HandlerOptions = {}): TickHandler {
  checkOptions(options, "createHandler", [
    "checkpoint",
    "table",
    "resources",
    "untilIdle",
    "every",
    "onProgress",
    "moduleUrl",
    "threads",
    ...OBSERVER_OPTIONS,
  ]);
  const plan = planOf(query);
  if (threadData()) serveTasks(plan);
  const ownTrigger = parseTrigger(options);
  const observer = new Observer(plan.name, options);
  // Made by the first invocation, so that the module can be imported with no environment, and kept for its caches.
  let runner: Runner | undefined;

  const start = () => {
    const places = openPlaces(options);
    // Only Lambda states its memory. Anywhere else the process is the user's, as in a test.
    const { memoryBytes } = places.host;
    if (memoryBytes) delayOptimization();
    const onProgress = (progress: Progress) => {
      observer.batch(progress, runner?.watermarkStallMs);
      if (memoryBytes) adjustHeapGrowth(progress.inputBytes, memoryBytes);
      return options.onProgress?.(progress);
    };
    return Runner.open({
      plan,
      ...places,
      code: deployedCode(),
      threads: threadsFor(options, places.host),
      workers: workersFor(places.host),
      onProgress,
      onWarning: observer.warn,
    });
  };

  const check = async (context: Context): Promise<CheckResult> => {
    const site = checkSite(options, context.getRemainingTimeInMillis());
    const report = await checkDeployment({
      ...site,
      role: "tick",
      plan,
      stateMachine: process.env.MILLPOND_STATE_MACHINE,
    });
    observer.info("Check done", { ok: report.ok });
    return { status: "idle", batches: [], check: report };
  };

  const tick = async (event: TickEvent, context: Context): Promise<TickResult> => {
    const deadlineMs = Date.now() + context.getRemainingTimeInMillis();
    const { check: isCheck, final, acceptLoss, ...request } = parseTickEvent(event);
    if (isCheck) return check(context);
    const trigger = (request.untilIdle ?? request.every) === undefined ? ownTrigger : parseTrigger(request);
    runner ??= await start();
    const result = await runner.run({ ...(final ? { final } : trigger), deadlineMs, acceptLoss });
    if (final && !result.final) observer.warn('Windows and timers may still be open. Send { "final": true } again.');
    observer.tick(result, result.status === "idle" ? await runner.idleStallMs() : undefined);
    return result;
  };

  // Middy's own time-out would return with the batch still running, to wake up inside the next invocation.
  const handler = middy<TickEvent, TickResult>({ timeoutEarlyInMillis: 0 }).use(observer.middleware());
  return handler.handler(tick) as TickHandler;
}

/** How much one invocation does. With neither field, it runs one batch. */
export interface Trigger {
  /** Go on while input waits and time remains. */
  untilIdle?: boolean;
  /** Run a batch this often until time runs out: for triggers under a minute. */
  every?: Exclude<Duration, `${number} week${"" | "s"}`>;
}

/** A payload of your own. Its trigger, if it has one, replaces the handler's. */
export interface TickRequest extends Trigger {
  /** Go on past input that has vanished, changed or expired. */
  acceptLoss?: boolean;
  /** Read all that waits, then close every window and timer. Send it until the result has `final`. */
  final?: boolean;
  /** Room for EventBridge Scheduler's `<aws.scheduler.scheduled-time>`. Batches take their time from the clock. */
  scheduledTime?: string;
}

/** An event from AWS only says that it is time to look: the query's sources find their own input. */
export type TickEvent = TickRequest | ScheduledEvent | S3Event | null;

const FIELD_TYPES = {
  untilIdle: "boolean",
  every: "string",
  acceptLoss: "boolean",
  final: "boolean",
  check: "boolean",
  scheduledTime: "string",
};

export function parseTickEvent(event: unknown): TickRequest & Partial<CheckRequest> {
  const request: TickRequest = parsePayload(event, FIELD_TYPES);
  if (request.final && request.every !== undefined) throw new MillpondError("usage", "Give final or every, not both.");
  return request;
}

/** Checks a payload of the user's own against the types of its fields. An event from AWS counts as `{}`. */
export function parsePayload(event: unknown, fieldTypes: Readonly<Record<string, string>>): object {
  if (event === null || event === undefined || event === "") return {};
  if (!isPlainObject(event)) throw new MillpondError("usage", "The payload must be a JSON object, such as {}.");
  if ("detail-type" in event || Array.isArray(event.Records)) return {};
  checkFields(event, fieldTypes);
  return event;
}

export function parseTrigger({ untilIdle, every }: Trigger): { untilIdle?: boolean; everyMs?: number } {
  if (every === undefined) return { untilIdle };
  if (untilIdle) throw new MillpondError("usage", "Give untilIdle or every, not both.");
  return { everyMs: parsePositiveDuration(every, "every", "usage") };
}
