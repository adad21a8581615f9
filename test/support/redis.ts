import { afterAll, beforeAll, describe, onTestFinished } from 'vitest';
import { withOwnServers } from './needs.js';
import { disconnect, SHAPES, TOPOLOGIES, topologyOf } from './redis-shapes.js';

/** Runs a suite on each shape of client. It is given `{ shape, connect(options), dataPorts() }`. */
export function onEveryRedisClient(title, suite) {
  withOwnServers(title, () => {
    const started = {};
    beforeAll(() =>
      Promise.all(
        Object.entries(TOPOLOGIES).map(async ([name, start]) => Object.assign(started, { [name]: await start() })),
      ),
    );
    afterAll(() =>
      Promise.all(Object.values(started).flatMap(({ servers }) => servers.map((server) => server.remove()))),
    );

    describe.each(Object.keys(SHAPES))('%s', (shape) => {
      const topology = () => started[topologyOf(shape)];
      const connect = async (options) => {
        const client = await SHAPES[shape](topology().port, options);
        onTestFinished(() => disconnect(client));
        return client;
      };
      suite({ shape, connect, port: () => topology().port, dataPorts: () => topology().dataPorts });
    });
  });
}
