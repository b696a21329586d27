import { existsSync } from "node:fs";
import { type Command, InvalidArgumentError, Option } from "commander";
import { must } from "../../base/errors.ts";
import { counted } from "../../base/messages.ts";
import { parsePositiveDuration } from "../../base/options.ts";
import { defaultThreadCount, MAX_THREADS } from "../../base/thread-count.ts";
import { adjustHeapGrowth } from "../../base/v8-flags.ts";
import { undoFinalCommand } from "../../checkpoint/final.ts";
import type { Progress, TickResult } from "../../checkpoint/progress.ts";
import { codeVersionOf } from "../../deploy/code-version.ts";
import { needsOf } from "../../deploy/needs.ts";
import { ownInputWarnings } from "../../deploy/own-input.ts";
import { Runner, threadsOn } from "../../engine/index.ts";
import type { QueryDescription } from "../../query/compare.ts";
import { planOf, type Query } from "../../query/query.ts";
import { isFolder } from "../../storage/object-store.ts";
import { describeUnreadFiles } from "../../tools/status.ts";
import { openTarget, type Target } from "../../tools/target.ts";
import { withVersion } from "../../tools/versions.ts";
import type { Cli } from "../cli.ts";
import { formatWatermark } from "../format.ts";
import { type CheckpointOptions, withCheckpointOptions } from "../options.ts";
import { workerFor } from "../workers.ts";

interface RunOptions extends CheckpointOptions {
  readonly untilIdle?: boolean;
  readonly every?: string;
  readonly final?: boolean;
  readonly acceptLoss?: boolean;
  readonly threads?: number;
}

const NOTES: Partial<Record<TickResult["status"], string>> = {
  idle: "Nothing new to process.",
  busy: "Another run is working on this checkpoint, so this one stopped.",
  paused: "The query is paused. Go on with `millpond resume`.",
};

export function addRunCommand(program: Command, cli: Cli): void {
  const command = program
    .command("run")
    .description("run one batch of a query, all that is waiting, or batches on a timer")
    .argument("<query>", "a TypeScript or JavaScript file whose default export is the query")
    .addOption(new Option("--until-idle", "go on while input waits").conflicts("every"))
    .addOption(new Option("--final", "read all that waits, then close every window and timer").conflicts("every"))
    .option("--every <duration>", 'run a batch this often, such as 10s or "1 minute", until Ctrl-C')
    .option("--threads <count>", "how many threads a large batch may use (default: one a core, up to 8)", parseThreads)
    .option("--accept-loss", "go on past input that has vanished, changed or expired");
  withCheckpointOptions(command).action((file: string, options: RunOptions) => run(cli, file, options));
}

async function run(cli: Cli, file: string, options: RunOptions): Promise<void> {
  const { host, output } = cli;
  const { untilIdle, final, acceptLoss } = options;
  const everyMs = options.every === undefined ? undefined : parsePositiveDuration(options.every, "--every", "usage");
  const checkpoint = cli.openCheckpoint(options);
  const { query, moduleUrl, sources } = await cli.loadQuery(file);
  const onProgress = (progress: Progress) => {
    output.result(progress, describeBatch(progress));
    for (const { id, lost = [] } of progress.sources) for (const loss of lost) output.warn(`Lost from ${id}: ${loss}`);
    adjustHeapGrowth(progress.inputBytes, host.memoryBytes);
  };
  const plan = planOf(query);
  const onWarning = (message: string) => output.warn(`warning: ${message}`);
  const runner = await Runner.open({
    plan,
    checkpoint,
    host,
    resources: options.bind,
    code: codeVersionOf(sources),
    onProgress,
    onWarning,
    threads: threadsOn(() => workerFor(moduleUrl), options.threads ?? defaultThreadCount(host)),
    maintain: true,
  });
  for (const warning of ownInputWarnings(needsOf(plan), (name) => options.bind?.[name], checkpoint.url))
    onWarning(warning);

  const signal = cli.terminal.catchInterrupt();
  const result = await runner.run({ untilIdle, final, everyMs, acceptLoss, signal }).finally(() => runner.close());
  if (final && !result.final) {
    output.warn("Windows and timers may still be open. Run with --final again.");
    cli.exitCode = 1;
  }
  if (signal.aborted) return;
  const { status, batches } = result;
  const note = NOTES[status];
  if (status === "idle" || final) warnOfMissingFolders(cli, runner.description);
  if (status === "idle") await warnOfUnreadFiles(cli, options, query);
  if (note) output.note(note);
  else if (result.final) output.note(await describeFinal(cli.target(options)));
  else if (batches.at(-1)?.more) output.note("More is waiting: run again, or add --until-idle.");
}

async function describeFinal(target: Target): Promise<string> {
  const final = await withVersion(openTarget(target), undefined, async ({ record }) => must(record.position.final));
  return `Every window and timer is closed. To undo that, run ${undoFinalCommand(final)}.`;
}

/** A missing source folder is often a typo. It is only a warning, since another query's sink may create it later. */
function warnOfMissingFolders({ output }: Cli, { sources }: QueryDescription): void {
  for (const { id, kind, place } of sources) {
    if (kind !== "file" || place === undefined || !isFolder(place) || existsSync(place)) continue;
    output.warn(`warning: The source "${id}" reads ${place}, which does not exist. Check the path.`);
  }
}

/** A query that has never found input has no batch to record the files that it passed over, as with a wrong glob. */
async function warnOfUnreadFiles(cli: Cli, options: RunOptions, query: Query): Promise<void> {
  const open = openTarget(cli.target(options));
  if ((await open.log.head())?.entry) return;
  for (const line of await describeUnreadFiles(open, query)) cli.output.warn(`warning: ${line}`);
}

function parseThreads(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_THREADS) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 1 to ${MAX_THREADS}.`);
}

function describeBatch(progress: Progress): string {
  const { batchId, inputRows, outputRows, lateRows, rejectedRows, aheadRows, watermarkMs, durationMs } = progress;
  const parts = [
    `${counted(inputRows, "row")} in`,
    counted(outputRows, "out", "out"),
    lateRows > 0 && counted(lateRows, "late", "late"),
    rejectedRows > 0 && counted(rejectedRows, "rejected", "rejected"),
    aheadRows > 0 && counted(aheadRows, "dated in the future", "dated in the future"),
    watermarkMs > 0 && `watermark ${formatWatermark(watermarkMs)}`,
  ];
  return `Batch ${batchId}: ${parts.filter(Boolean).join(", ")} (${Math.round(durationMs)} ms)`;
}
