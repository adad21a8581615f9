import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { build } from 'rolldown';
import { onTestFinished } from 'vitest';
import { tempFolder } from './needs.js';
import { eventually } from './time.js';

/** The example compiled to JavaScript beside the built package, which starts in a fraction of the time that tsx takes. */
async function compile(input) {
  const folder = tempFolder();
  const app = join(folder, 'app');
  mkdirSync(join(app, 'node_modules'), { recursive: true });
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
  symlinkSync(resolve('.'), join(app, 'node_modules/gatepack'));
  await build({
    input: resolve(input),
    platform: 'node',
    external: /^[\w@][^:]*$/,
    output: { dir: app, entryFileNames: 'start.mjs', chunkFileNames: '[name].mjs' },
    logLevel: 'warn',
  });
  return join(app, 'start.mjs');
}

/**
 * Runs an example on a free port, with none of this shell's settings, until it has printed `ready`.
 * With `tsx` it runs on the source, as its npm script does.
 */
export async function runExample([script, ...args], env, ready, { tsx = false } = {}) {
  const program = tsx ? ['--import', 'tsx', script] : [await compile(script)];
  const settings = { PATH: process.env.PATH, TSX_TSCONFIG_PATH: 'examples/tsconfig.json', PORT: '0', ...env };
  const child = spawn(process.execPath, [...program, ...args], { env: settings });
  onTestFinished(() => void child.kill('SIGKILL'));
  const run = { output: '', exited: once(child, 'close') };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      run.output += chunk;
    });
  }
  await eventually(() => ready.test(run.output) || Promise.reject(new Error(run.output)), 50_000, 50);
  run.url = /http:\/\/127[\d.:]+/.exec(run.output)?.[0];
  /** Gives the exit code. */
  run.stop = async () => (child.kill('SIGTERM') && (await run.exited))[0];
  return run;
}
