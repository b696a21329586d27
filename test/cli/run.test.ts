import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { nodeHost } from "../../lib/storage/node-host.ts";
import { runCli, spawnCli } from "../support/cli.ts";
import { jsonLines, readRows, startAws, tempFolder, writeFiles } from "../support/index.ts";

const QUERY = `import { count, defineQuery, fileSink, fileSource, from, resource } from "millpond";
const check = (row: { word?: unknown }): boolean => {
  if (row.word === "noisy") console.log("from the query");
  if (row.word === "bad") throw new Error("a bad word");
  return true;
};
export default defineQuery({
  name: "words",
  stream: from("words", fileSource(resource("in"), { format: "jsonl", maxFilesPerBatch: 1 }))
    .filter(check).groupBy("word").aggregate({ n: count() }),
  outputMode: "update",
  sink: fileSink(resource("out"), { format: "jsonl" }),
});`;

/** A project with a file of input for each word. */
function project(...words) {
  const inputs = Object.fromEntries(words.map((word, index) => [`in/${index}.jsonl`, jsonLines([{ word }])]));
  const folder = tempFolder({ "query.ts": QUERY, ...inputs });
  const query = ["run", join(folder, "query.ts"), "--bind", `in=${folder}/in`, "--bind", `out=${folder}/out`];
  const args = [...query, "--checkpoint", join(folder, "checkpoint")];
  return { folder, query, args, counts: async () => (await readRows(nodeHost(), `${folder}/out`)).map(({ n }) => n) };
}

describe("millpond run", () => {
  it("says so when it is idle because a source's folder does not exist", async () => {
    const { args, folder } = project();
    const { code, stderr } = await runCli(args);
    expect(code).toBe(0);
    expect(stderr).toContain(`The source "words" reads ${folder}/in, which does not exist`);
  });

  it("reads all input with --final, and fails if it cannot get to the end", async () => {
    const { args, folder, counts } = project("a", "a");
    const done = await runCli([...args, "--final"]);
    expect(done.code).toBe(0);
    expect(done.stdout + done.stderr).toContain("is closed. To undo that, run `millpond rewind QUERY.ts --to 1`");
    const commits = await runCli(["history", "--checkpoint", join(folder, "checkpoint")]);
    expect(commits.stdout).toMatch(/│ +3 │ batch │ +2 │.*│ final +│/);
    expect(await counts()).toEqual([1, 2]);
    await runCli(["pause", "--checkpoint", join(folder, "checkpoint")]);
    expect(await runCli([...args, "--final"])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("still be open"),
    });
  });

  it("warns of a checkpoint within a source's folder", async () => {
    const { query, folder } = project("a");
    const { stderr } = await runCli([...query, "--checkpoint", `${folder}/in/state`]);
    expect(stderr).toContain('warning: The checkpoint lies within resource("in")');
  });

  it("shows a failed batch's error in status until the bad input is removed", async () => {
    const { args, folder } = project("a");
    const status = async () => (await runCli(["status", ...args.slice(-2)])).stdout;
    await runCli(args);
    writeFileSync(`${folder}/in/bad.jsonl`, "{no\n");
    expect(await runCli(args)).toMatchObject({ code: 1 });
    expect(await status()).toMatch(/failing since .*bad\.jsonl/);
    rmSync(`${folder}/in/bad.jsonl`);
    await runCli(args);
    expect(await status()).not.toContain("failing");
  });

  it("runs one batch by default, every waiting batch with --until-idle, and none when idle", async () => {
    const { args, counts } = project("a", "a", "a");
    const first = await runCli(args);
    expect(first).toMatchObject({ code: 0, stderr: "" });
    expect(first.stdout).toMatch(/^Batch 0: 1 row in, 1 out \(\d+ ms\)\nMore is waiting/);
    const rest = await runCli([...args, "--until-idle", "--json"]);
    const batch = { inputRows: 1, outputRows: 1, durationMs: expect.any(Number) };
    expect(rest.json()).toMatchObject([1, 2].map((batchId) => ({ batchId, ...batch })));
    expect(await runCli(args)).toMatchObject({ code: 0, stdout: "Nothing new to process.\n" });
    expect(await runCli([...args, "--json"])).toMatchObject({ code: 0, stdout: "" });
    expect(await counts()).toEqual([1, 2, 3]);
  });

  it("keeps its checkpoint on S3 and DynamoDB, named by the environment", async () => {
    const aws = await startAws();
    onTestFinished(aws.stop);
    const { query, counts } = project("a", "a");
    const env = { MILLPOND_CHECKPOINT: aws.place(), MILLPOND_TABLE: aws.table };
    for (const _ of [1, 2]) expect((await runCli(query, { env, host: aws.host() })).code).toBe(0);
    expect(await counts()).toEqual([1, 2]);
  });

  it.each([
    [["--nonsense"], /unknown option/],
    [["--every", "soon"], /--every is "soon"/],
    [["--every", "0s"], /--every is "0s". Give a length of time above zero/],
    [["--every", "1s", "--until-idle"], /cannot be used with/],
    [["--bind", "in"], /NAME=VALUE/],
    [["--bind", "in=elsewhere"], /in is given twice/],
    [["--checkpoint", "s3://bucket/prefix"], /--table/],
    [["--checkpoint", ""], /--checkpoint FOLDER/],
  ])("exits with 2 for %j", async (more, message) => {
    const result = await runCli([...project().args, "--json", ...more]);
    expect(result).toMatchObject({ code: 2, stdout: "", stderr: expect.stringMatching(message) });
  });

  it("exits with 2 for no command, no such file or an unbound resource, and with 0 for help", async () => {
    const { folder } = project();
    const run = (file) => runCli(["run", join(folder, file), "--checkpoint", join(folder, "checkpoint")]);
    expect(await runCli([])).toMatchObject({ code: 2, stderr: expect.stringContaining("Usage: millpond") });
    expect(await run("typo.ts")).toMatchObject({ code: 2, stderr: expect.stringMatching(/no file .*typo\.ts/) });
    expect(await run("query.ts")).toMatchObject({ code: 2, stderr: expect.stringMatching(/--bind (in|out)=PLACE/) });
    expect(await runCli(["--version"])).toMatchObject({ code: 0, stdout: expect.stringMatching(/^\d+\.\d+\.\d+\n$/) });
    expect(await runCli(["run", "--help"])).toMatchObject({ code: 0, stdout: expect.stringContaining("--until-idle") });
  });
});

describe("millpond run, as a process", () => {
  it("points at the line of the user's file that threw", async () => {
    const { args, folder } = project("bad");
    const { code, stderr } = await spawnCli(args).done;
    expect(code).toBe(1);
    expect(stderr).toContain("a bad word");
    expect(stderr).toContain(`${folder}/query.ts:4:`);
  });

  it("picks up input on a timer, keeps stdout for JSON, and ends cleanly on Ctrl-C", async () => {
    const { args, folder, counts } = project("noisy");
    const running = spawnCli([...args, "--every", "20ms", "--json"]);
    await running.printed(/"batchId":0/);
    await nodeHost()
      .objects(folder)
      .put("in/later.jsonl", jsonLines([{ word: "noisy" }]));
    await running.printed(/"batchId":1/);
    running.child.kill("SIGINT");
    const { code, stderr, json } = await running.done;
    expect([code, json().length, await counts()]).toEqual([0, 2, [1, 2]]);
    expect(stderr).toContain("from the query");
  });

  it("loads no AWS client for a run in folders", async () => {
    const { args, folder } = project("a");
    const hook =
      'export const resolve = (name, context, next) => (console.error("import " + name), next(name, context));';
    writeFiles(folder, {
      "hook.mjs": hook,
      "register.mjs": 'import m from "node:module"; m.register("./hook.mjs", import.meta.url);',
    });
    const { code, stderr } = await spawnCli(args, { env: { NODE_OPTIONS: `--import=${folder}/register.mjs` } }).done;
    expect(code).toBe(0);
    expect(stderr).toContain("import commander");
    expect(stderr.match(/import @(aws-sdk|smithy)\/.*/g)).toBeNull();
  });
});
