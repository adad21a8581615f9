import { noop } from '../../core/async.js';

export interface Queryable {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

interface ErrorSource {
  on(event: 'error', listener: (error: Error) => void): unknown;
  off(event: 'error', listener: (error: Error) => void): unknown;
}

/** The part of a `pg` pool that the store uses. */
export interface PostgresPool extends Queryable, ErrorSource {
  connect(): Promise<Queryable & ErrorSource & { release(destroy?: boolean): void }>;
}

export async function transact<T>(pool: PostgresPool, work: (client: Queryable) => Promise<T>): Promise<T> {
  const client = await pool.connect();
  let broken = false;
  // A client that is checked out has no listener, so a lost connection would end the process.
  client.on('error', noop);
  try {
    // Whatever the server's default: each statement must see what a lock's last holder wrote.
    await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
    const result = await work(client);
    await client.query('COMMIT');
    return result;
  } catch (error) {
    await client.query('ROLLBACK').catch(() => {
      broken = true;
    });
    throw error;
  } finally {
    client.off('error', noop);
    client.release(broken);
  }
}
