import { setTimeout as sleep } from 'node:timers/promises';
import ioredis6 from 'ioredis';
import ioredis5 from 'ioredis5';
import * as redis6 from 'redis';
import * as redis4 from 'redis4';
import * as redis5 from 'redis5';
import { freePort, startRedis } from './services.js';

const host = '127.0.0.1';

function ioShapes(name, { Redis, Cluster }) {
  const ready = async (client) => {
    await client.on('error', () => {}).connect();
    return client;
  };
  const common = { lazyConnect: true, retryStrategy: () => 50 };
  return {
    [`${name} single`]: (port, options) => ready(new Redis({ host, port, ...common, ...options })),
    [`${name} cluster`]: (port, options) =>
      ready(new Cluster([{ host, port }], { lazyConnect: true, slotsRefreshTimeout: 5000, ...options })),
    [`${name} sentinel`]: (port, options) =>
      ready(new Redis({ sentinels: [{ host, port }], name: 'main', ...common, ...options })),
  };
}

function nodeShapes(name, { createClient, createCluster, createSentinel, createClientPool }) {
  const ready = async (client) => {
    client.on('error', () => {});
    await client.connect();
    return client;
  };
  const at = (port) => ({ socket: { host, port, reconnectStrategy: 50 } });
  return {
    [`${name} single`]: (port, options) => ready(createClient({ ...at(port), ...options })),
    [`${name} cluster`]: (port, options) => ready(createCluster({ rootNodes: [at(port)], ...options })),
    ...(createSentinel && {
      [`${name} sentinel`]: (port, options) =>
        ready(createSentinel({ name: 'main', sentinelRootNodes: [{ host, port }], ...options })),
      [`${name} pool`]: (port, options) => ready(createClientPool({ ...at(port), ...options })),
    }),
  };
}

/** Each takes the port of the server that `topologyOf` names for it. */
export const SHAPES = {
  ...ioShapes('ioredis 5', ioredis5),
  ...ioShapes('ioredis 6', ioredis6),
  ...nodeShapes('node-redis 4', redis4),
  ...nodeShapes('node-redis 5', redis5),
  ...nodeShapes('node-redis 6', redis6),
};

export const topologyOf = (shape) => /cluster|sentinel/.exec(shape)?.[0] ?? 'single';

export async function disconnect(client) {
  if (client.isOpen !== false) await (client.destroy ? client.destroy() : client.disconnect());
}

/** Runs one command on a connection of its own. */
export async function command(port, ...words) {
  const client = new ioredis6.Redis({ host, port });
  return client.call(...words).finally(() => client.disconnect());
}

async function startCluster() {
  const nodes = [];
  for (const slots of [
    [0, 8191],
    [8192, 16383],
  ]) {
    const bus = await freePort();
    const node = await startRedis(['--cluster-enabled', 'yes', '--cluster-port', bus, '--cluster-announce-ip', host]);
    await command(node.port, 'CLUSTER', 'ADDSLOTSRANGE', ...slots);
    if (nodes[0]) await command(node.port, 'CLUSTER', 'MEET', host, nodes[0].port, nodes[0].bus);
    nodes.push({ ...node, bus });
  }
  for (const { port } of nodes) {
    for (let tries = 0; !(await command(port, 'CLUSTER', 'INFO')).includes('cluster_state:ok'); tries++) {
      if (tries > 300) throw new Error('The cluster did not form.');
      await sleep(50);
    }
  }
  return { port: nodes[0].port, servers: nodes, dataPorts: nodes.map(({ port }) => port) };
}

async function startSentinel() {
  const master = await startRedis();
  const sentinel = await startRedis(['--sentinel'], `sentinel monitor main ${host} ${master.port} 1\n`);
  return { port: sentinel.port, servers: [sentinel, master], dataPorts: [master.port] };
}

async function startSingle() {
  const server = await startRedis();
  return { port: server.port, servers: [server], dataPorts: [server.port] };
}

/** Each gives `{ port, dataPorts, servers }`. Remove the servers afterwards. */
export const TOPOLOGIES = { single: startSingle, cluster: startCluster, sentinel: startSentinel };
