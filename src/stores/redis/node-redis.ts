import { noop } from '../../core/async.js';
import { is, optionError } from '../../core/options.js';
import type { Adapter, Listener } from './adapter.js';

/** The parts of node-redis 4, 5 and 6 that are used, across its clients, clusters, sentinels and pools. */
interface NodeRedis {
  isOpen?: boolean;
  isReady?: boolean;
  /** Only a plain client has this. */
  options?: { keyPrefix?: unknown; legacyMode?: boolean };
  on(event: string, listener: () => void): unknown;
  eval(source: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
  evalSha(sha: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
  /** Only a cluster has these two. */
  masters?: unknown[];
  nodeClient(node: unknown): Promise<NodeRedis>;
  /** A pool has `execute`, and the sentinel of version 5 has only `acquire`. All the others have `duplicate`. */
  acquire?: unknown;
  execute?<T>(task: (client: NodeRedis) => T): Promise<T>;
  duplicate?(): NodeRedis;
  connect(): Promise<unknown>;
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>;
  unsubscribe(channel: string, listener: (message: string) => void): Promise<unknown>;
  /** Version 4 has `disconnect` instead. */
  destroy?(): unknown;
  disconnect(): Promise<unknown>;
}

export function isNodeRedis(client: unknown): client is NodeRedis {
  return is.withMethods('', 'evalSha').test(client);
}

export function adaptNodeRedis(owner: string, client: NodeRedis): Adapter {
  if (client.options?.legacyMode || client.constructor?.name === 'RedisLegacyClient') {
    throw optionError(
      owner,
      'redis is in legacy mode, in which commands return no promises. Pass a client without it.',
    );
  }
  // A client that has yet to connect is not open either.
  let wasOpen = client.isOpen === true;

  return {
    get isReady() {
      return client.isReady ?? client.isOpen ?? true;
    },
    get isClosed() {
      wasOpen ||= client.isOpen === true;
      return wasOpen && !client.isOpen;
    },
    channelPrefix: String(client.options?.keyPrefix ?? ''),
    eval: (source, key, args) => client.eval(source, { keys: [key], arguments: args }),
    evalSha: (sha, key, args) => client.evalSha(sha, { keys: [key], arguments: args }),
    async servers() {
      const nodes = await Promise.all(client.masters?.map((master) => client.nodeClient(master)) ?? [client]);
      return nodes.map((node) => (source, args) => node.eval(source, { keys: [], arguments: args }));
    },
    createListener: listenerFactory(client),
  };
}

function listenerFactory(client: NodeRedis): Adapter['createListener'] {
  const copyOf = (source: NodeRedis) => source.duplicate?.() as NodeRedis;
  if (client.duplicate || client.execute)
    return async (onLost) => listenOn(await (client.execute?.(copyOf) ?? copyOf(client)), onLost);
  return client.acquire ? async () => listenThrough(client) : undefined;
}

/** A sentinel keeps a connection of its own for subscriptions, and closes it when it is closed itself. */
function listenThrough(sentinel: NodeRedis): Listener {
  let stop = async (): Promise<unknown> => undefined;
  return {
    subscribe(channel, onMessage) {
      stop = async () => sentinel.unsubscribe(channel, onMessage);
      return sentinel.subscribe(channel, onMessage);
    },
    close: () => void stop().catch(noop),
  };
}

function listenOn(copy: NodeRedis, onLost: () => void): Listener {
  let connecting: Promise<unknown> | undefined;
  const destroy = async () => (copy.destroy ? copy.destroy() : copy.disconnect());
  copy.on('error', onLost);
  return {
    async subscribe(channel, onMessage) {
      connecting = copy.connect();
      await connecting;
      await copy.subscribe(channel, onMessage);
    },
    close() {
      destroy().catch(noop);
      // A socket that was still connecting survives the first call.
      connecting?.then(destroy).catch(noop);
    },
  };
}
