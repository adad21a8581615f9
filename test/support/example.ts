import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { eventually } from './time.js';

/** Runs an example on a free port, with none of this shell's settings, until it has printed `ready`. */
export async function runExample(args, env, ready) {
  const settings = { PATH: process.env.PATH, TSX_TSCONFIG_PATH: 'examples/tsconfig.json', PORT: '0', ...env };
  const child = spawn(process.execPath, ['--import', 'tsx', ...args], { env: settings });
  onTestFinished(() => void child.kill('SIGKILL'));
  const run = { output: '', exited: once(child, 'close') };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      run.output += chunk;
    });
  }
  await eventually(() => ready.test(run.output) || Promise.reject(new Error(run.output)), 30_000);
  run.url = /http:\/\/127[\d.:]+/.exec(run.output)?.[0];
  /** Gives the exit code. */
  run.stop = async () => (child.kill('SIGTERM') && (await run.exited))[0];
  return run;
}
