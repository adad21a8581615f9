import { hash } from 'node:crypto';
import { noop } from '../../core/async.js';
import { checkValue, is, required, rule, secret } from '../../core/options.js';

/** A client or cluster from ioredis or node-redis. */
export interface RedisClient {
  eval: unknown;
  duplicate: unknown;
}

interface Emitter {
  on(event: string, listener: (...args: never[]) => void): unknown;
}

interface IoRedis extends Emitter {
  status: string;
  options: { keyPrefix?: string | undefined };
  eval(source: string, keys: number, ...rest: string[]): Promise<unknown>;
  evalsha(sha: string, keys: number, ...rest: string[]): Promise<unknown>;
  /** On a cluster. */
  nodes?(role: 'master'): IoRedis[];
  duplicate(): IoRedis;
  subscribe(channel: string): Promise<unknown>;
  disconnect(): void;
}

interface NodeRedis extends Emitter {
  isOpen: boolean;
  isReady?: boolean;
  options?: { keyPrefix?: string };
  eval(source: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
  evalSha(sha: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
  /** On a cluster. */
  masters?: unknown[];
  nodeClient?(node: unknown): Promise<NodeRedis>;
  duplicate(): NodeRedis;
  connect(): Promise<unknown>;
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>;
  destroy?(): unknown;
  disconnect(): Promise<unknown>;
}

export interface Script {
  readonly source: string;
  readonly sha: string;
}

export interface Subscription {
  /** Resolves once messages are sure to arrive. It can be called again after a reconnection. */
  confirm(): Promise<unknown>;
  close(): Promise<void>;
}

export interface Subscriber {
  message(text: string): void;
  up(): void;
  down(cause: unknown): void;
  /** The user has closed the client, so the second connection must not keep the process alive. */
  ended(): void;
}

export const DEFAULT_KEY_PREFIX = 'gatepack:';

/** Lua that sets `now` to Redis's time in milliseconds, so that no instance's clock matters. */
export const LUA_NOW = `local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000`;

export function script(source: string): Script {
  return { source, sha: hash('sha1', source) };
}

const isIoRedis = (client: unknown): client is IoRedis => is.withMethods('', 'evalsha', 'defineCommand').test(client);
const CLIENT_RULE = secret(
  required(
    rule('an ioredis or node-redis client', (value) => isIoRedis(value) || is.withMethods('', 'evalSha').test(value)),
  ),
);

/** Hides the differences between the two clients. Each script has one key, which is what Redis Cluster needs. */
export class Connection {
  readonly #client: IoRedis | NodeRedis;
  #wasReady = false;

  constructor(owner: string, client: RedisClient) {
    checkValue(owner, 'redis', client, CLIENT_RULE);
    this.#client = client as unknown as IoRedis | NodeRedis;
  }

  /** The client's own prefix, which it adds to keys and not to channels. */
  get keyPrefix(): string {
    return String(this.#client.options?.keyPrefix ?? '');
  }

  async run({ source, sha }: Script, key: string, args: string[]): Promise<unknown> {
    const client = this.#client;
    const ready = isIoRedis(client) ? client.status === 'ready' : client.isReady !== false;
    // Both clients would queue the command, and send it when it no longer means anything.
    if (this.#wasReady && !ready) throw new Error('Redis is not connected.');
    this.#wasReady ||= ready;
    const named = { keys: [key], arguments: args };
    try {
      return await (isIoRedis(client) ? client.evalsha(sha, 1, key, ...args) : client.evalSha(sha, named));
    } catch (error) {
      if (!String(error).includes('NOSCRIPT')) throw error;
      return isIoRedis(client) ? client.eval(source, 1, key, ...args) : client.eval(source, named);
    }
  }

  /** A way to run a script that names no key, for each server that holds keys. */
  async servers(): Promise<((source: string, args: string[]) => Promise<unknown>)[]> {
    const client = this.#client;
    if (isIoRedis(client))
      return (client.nodes?.('master') ?? [client]).map((node) => (source, args) => node.eval(source, 0, ...args));
    const nodes = await Promise.all(
      client.masters?.map((master) => client.nodeClient?.(master) as Promise<NodeRedis>) ?? [client],
    );
    return nodes.map((node) => (source, args) => node.eval(source, { keys: [], arguments: args }));
  }

  /** Listens on a second connection, made with the client's own settings. */
  subscribe(channel: string, subscriber: Subscriber): Subscription {
    const copy = this.#client.duplicate();
    this.#client.on('end', subscriber.ended);
    copy.on('ready', subscriber.up);
    copy.on('error', subscriber.down);
    copy.on('reconnecting', () => subscriber.down(new Error('The connection to Redis was lost.')));
    if (isIoRedis(copy)) {
      copy.on('message', (_channel: string, text: string) => subscriber.message(text));
      return { confirm: () => copy.subscribe(channel), close: async () => copy.disconnect() };
    }
    let connecting: Promise<unknown> | undefined;
    return {
      async confirm() {
        if (!copy.isOpen) connecting = copy.connect();
        await connecting;
        if (copy.isReady === false) throw new Error('Redis is not connected.');
        await copy.subscribe(channel, subscriber.message);
      },
      async close() {
        if (copy.isOpen) await Promise.resolve(copy.destroy ? copy.destroy() : copy.disconnect()).catch(noop);
      },
    };
  }
}
