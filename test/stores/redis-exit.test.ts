import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { closing, withOwnServers } from '../support/needs.js';
import { SHAPES, TOPOLOGIES, topologyOf } from '../support/redis-shapes.js';
import { sleep } from '../support/time.js';

withOwnServers('shareBreakers in a process of its own', () => {
  test.each(
    Object.keys(TOPOLOGIES).flatMap((name) => [
      [name, 'up'],
      [name, 'down'],
    ]),
  )(
    'the process exits once its clients are closed: %s, %s',
    async (topology, state) => {
      const { port, servers } = await TOPOLOGIES[topology]();
      for (const server of servers) closing(server, 'remove');
      const shapes = Object.keys(SHAPES).filter((shape) => topologyOf(shape) === topology);
      const child = spawn(process.execPath, ['test/stores/redis-exit.js', port, ...shapes], {
        stdio: ['pipe', 'pipe', 'inherit'],
      });
      onTestFinished(() => void child.kill('SIGKILL'));
      expect(String(await once(child.stdout, 'data'))).toBe('online\n');
      if (state === 'down') await Promise.all(servers.map((server) => server.kill())).then(() => sleep(100));
      child.stdin.end();
      expect(await once(child, 'exit')).toEqual([0, null]);
    },
    60_000,
  );
});
