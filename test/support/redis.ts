import { afterAll, beforeAll, describe, onTestFinished } from 'vitest';
import { withOwnServers } from './needs.js';
import { disconnect, SHAPES, TOPOLOGIES, topologyOf } from './redis-shapes.js';

/**
 * Runs a suite on each shape of client. It is given `{ shape, connect(options), reuse(options), dataPorts() }`.
 * `connect` gives a client for one test. `reuse` gives one that the shape's tests share, since some are slow to make.
 */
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
      const kept = new Map();
      const reuse = (options) => {
        const key = JSON.stringify(options);
        if (!kept.has(key)) kept.set(key, SHAPES[shape](topology().port, options));
        return kept.get(key);
      };
      afterAll(() => Promise.all(Array.from(kept.values(), (client) => client.then(disconnect))));
      suite({ shape, connect, reuse, port: () => topology().port, dataPorts: () => topology().dataPorts });
    });
  });
}
