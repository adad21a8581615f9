import type { EventEmitter } from 'node:events';
import { noop, withTimeout } from '../../core/async.js';
import type { PostgresPool, Queryable } from './pool.js';

/** A connection that is not one of the pool's, so it takes no slot, waits behind nobody, and holds up no `end()`. */
export interface OwnClient extends Queryable, EventEmitter {
  connect(): Promise<unknown>;
  end(): Promise<void>;
  ref?(): void;
  unref?(): void;
}

export type ClientFactory = () => OwnClient;

export const CONNECT_MS = 5000;

type ClientClass = new (options: object) => OwnClient;

/** The way to connect as a pool does. For a wrapper, it is learnt from a client that it lends, if that is `pg`'s own. */
export async function clientFactoryOf(pool: PostgresPool): Promise<ClientFactory | undefined> {
  const { Client, options } = pool as { Client?: ClientClass; options?: object };
  if (typeof Client === 'function' && options !== undefined) return factoryOf(Client, options);
  const lent = await pool.connect();
  lent.release();
  const { connectionParameters } = lent as { connectionParameters?: object };
  return connectionParameters && factoryOf(lent.constructor as ClientClass, connectionParameters);
}

function factoryOf(Client: ClientClass, options: { password?: unknown }): ClientFactory {
  // pg hides the password from a spread. Keep-alive finds a peer that vanished without a word.
  const extra = { keepAlive: true, keepAliveInitialDelayMillis: 5000, connectionTimeoutMillis: CONNECT_MS };
  return () => new Client({ ...options, password: options.password, ...extra });
}

const IDLE_MS = 15_000;

/** One such connection, opened when it is needed, and closed when it has been idle for a while. */
export class SpareConnection implements Queryable {
  readonly #create: ClientFactory;
  readonly #timeoutMs: number;
  #client: Promise<OwnClient> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #latest: Promise<unknown> = Promise.resolve();

  constructor(create: ClientFactory, timeoutMs: number) {
    this.#create = create;
    this.#timeoutMs = timeoutMs;
  }

  /** Statements go one at a time. */
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }> {
    const result = this.#latest.then(() => this.#run(text, values));
    this.#latest = result.catch(noop);
    return result;
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#client?.then((client) => client.end()).catch(noop);
    this.#client = undefined;
  }

  async #run(text: string, values?: unknown[]): Promise<{ rows: unknown[] }> {
    clearTimeout(this.#timer);
    try {
      this.#client ??= this.#connect();
      const result = await withTimeout((await this.#client).query(text, values), this.#timeoutMs, 'The query');
      this.#timer = setTimeout(() => this.close(), IDLE_MS).unref();
      return result;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  async #connect(): Promise<OwnClient> {
    // The next statement finds out that it has failed.
    const client = this.#create().on('error', noop);
    await client.connect();
    client.unref?.();
    return client;
  }
}
