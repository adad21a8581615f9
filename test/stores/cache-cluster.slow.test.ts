import { RedisCacheStore } from 'gatepack/redis';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { closing, uniqueName, withOwnServers } from '../support/needs.js';
import { origin } from '../support/origin.js';
import { command, disconnect, SHAPES, TOPOLOGIES, topologyOf } from '../support/redis-shapes.js';

withOwnServers('a cache on Redis Cluster', () => {
  let cluster: Awaited<ReturnType<typeof TOPOLOGIES.cluster>>;
  beforeAll(async () => {
    cluster = await TOPOLOGIES.cluster();
  });
  afterAll(() => Promise.all(cluster.servers.map((server) => server.remove())));

  test.each(Object.keys(SHAPES).filter((shape) => topologyOf(shape) === 'cluster'))(
    'with %s, entries are spread over the nodes, and another client reads them all back',
    async (shape) => {
      const prefix = `${uniqueName()}:`;
      const downstream = await origin((req) => [200, { 'cache-control': 'max-age=600' }, req.url]);
      const paths = Array.from({ length: 40 }, (_, index) => `/items/${index}`);
      const readWithNewClient = async () => {
        const redis = await SHAPES[shape](cluster.port);
        onTestFinished(() => disconnect(redis));
        const client = closing(downstream.client({ cache: { store: new RedisCacheStore(redis, { prefix }) } }));
        const bodies = [];
        for (const path of paths) bodies.push(await (await client.get(path)).text());
        return bodies;
      };
      const keysOnEachNode = () =>
        Promise.all(cluster.dataPorts.map(async (port) => (await command(port, 'KEYS', `${prefix}*`)).length));

      await readWithNewClient();
      await expect.poll(async () => (await keysOnEachNode()).reduce((a, b) => a + b)).toBe(paths.length);
      expect((await keysOnEachNode()).map((count) => count > 0)).toEqual([true, true]);
      expect(await readWithNewClient()).toEqual(paths);
      expect(downstream.seen).toHaveLength(paths.length);
    },
  );
});
