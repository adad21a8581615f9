import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { canPin, print, quick } from './measure.js';

/** Starts a script on the core that is being measured. `ask` sends it a message and waits for its reply. */
export async function start(script, args) {
  const command = [...(canPin ? ['taskset', '-c', '0'] : []), process.execPath, fileURLToPath(script), ...args];
  const child = spawn(command[0], command.slice(1), { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  const died = once(child, 'exit').then(([code]) => Promise.reject(new Error(`${args.join(' ')} exited with ${code}`)));
  const reply = () => Promise.race([once(child, 'message').then(([message]) => message), died]);
  const ask = (message) => {
    child.send(message);
    return reply();
  };
  return { child, ask, hello: await reply() };
}

/** Keeps this process off the core that is being measured. */
export function pinDriver() {
  if (canPin) spawnSync('taskset', ['-apc', '1', String(process.pid)]);
}

/**
 * Runs the contenders at the same time on one core, with this process on another, and compares their CPU time per
 * request. `round(contender, ms)` keeps one busy and returns how many requests it finished.
 */
export async function contest(title, script, contenders, round) {
  pinDriver();
  const running = [];
  try {
    for (const [name, args] of Object.entries(contenders)) running.push({ name, ...(await start(script, args)) });
    const measure = async (contender, ms) => {
      const before = await contender.ask('cpu');
      const requests = await round(contender, ms);
      return [contender.name, ((await contender.ask('cpu')) - before) / requests];
    };
    const rounds = [];
    // The first round lets the compiler finish, on a core that they all share.
    for (const ms of quick ? [50, 50] : [5000 * running.length, ...Array(11).fill(500 * running.length)]) {
      rounds.push(Object.fromEntries(await Promise.all(running.map((contender) => measure(contender, ms)))));
    }
    print(title, 'µs CPU', rounds.slice(1));
  } finally {
    for (const { child } of running) child.kill();
  }
}

/** The contender's side: says hello, then answers for its CPU time, and passes other messages to `work`. */
export function compete(hello, work) {
  process.on('disconnect', () => process.exit());
  process.on('message', async (message) => {
    const { user, system } = process.cpuUsage();
    process.send(message === 'cpu' ? user + system : await work(message));
  });
  process.send(hello);
}

export async function listen(listener) {
  const server = createServer({ keepAliveTimeout: 60_000 }, listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return server;
}
