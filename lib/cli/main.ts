import { delayOptimization } from "../base/v8-flags.ts";
import { nodeHost } from "../storage/node-host.ts";
import { processTerminal } from "./terminal.ts";
import { likelyWorkers, startWorkersAhead } from "./workers.ts";

// Makes stack traces point at the user's TypeScript rather than the compiled bundle.
process.setSourceMapsEnabled(true);
delayOptimization();

const [args, host] = [process.argv.slice(2), nodeHost()];
startWorkersAhead(likelyWorkers(args, host));
const { runProgram } = await import("./program.ts");

const terminal = processTerminal();
const exitCode = await runProgram(args, terminal, host);
await terminal.flush();
// A timer or a connection that the query left open must not keep the command running.
process.exit(exitCode);
