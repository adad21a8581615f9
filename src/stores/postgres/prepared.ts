import { hash } from 'node:crypto';
import type { LentClient } from './pool.js';

/**
 * Whether a statement failed for being sent with a name, in which case nothing has run. The server may lack that name or
 * have it already. Or the app has replaced `query` with a function that takes only text, or that adds a comment to it.
 */
function isAboutName(error: unknown): boolean {
  const { code, message } = Object(error);
  return error instanceof TypeError || /^(?:26000|42P05|42601)$/.test(code) || /must be unique/.test(message);
}

/**
 * Keeps the plans of a store's few busy statements on the server, since planning one costs as much as running it.
 * A name belongs to one connection, and a transaction pooler would send the next use to another. So names are used only
 * on a direct connection, and no longer once one has failed, as it does after the app has run `DISCARD ALL`.
 */
export class PreparedStatements {
  readonly #names = new Map<string, string>();
  #usesNames = false;

  /** A pooler makes up the process id that it gives a client, so only a direct connection finds its own on the server. */
  async probe(client: LentClient): Promise<void> {
    if (typeof client.processId !== 'number') return;
    const text = 'SELECT WHERE pg_backend_pid() = $1::bigint';
    this.#usesNames = (await client.query(text, [client.processId])).rows.length === 1;
  }

  async query(client: LentClient, text: string, values: unknown[]): Promise<{ rows: unknown[] }> {
    if (!this.#usesNames) return client.query(text, values);
    try {
      return await client.send({ name: this.#nameOf(text), text, values });
    } catch (error) {
      if (!isAboutName(error)) throw error;
      this.#usesNames = false;
      return client.query(text, values);
    }
  }

  #nameOf(text: string): string {
    const name = this.#names.get(text) ?? `gatepack_${hash('sha256', text).slice(0, 32)}`;
    this.#names.set(text, name);
    return name;
  }
}
