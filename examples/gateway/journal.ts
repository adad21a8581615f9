import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import pg from 'pg';

export interface Journal {
  /** It never rejects: a failed write is logged, and fails no call. */
  record(name: string, message: string, success: boolean): Promise<void>;
  close(): Promise<void>;
}

const CREATE = `CREATE TABLE IF NOT EXISTS invocations (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  name text NOT NULL,
  result_message text NOT NULL,
  success boolean NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
)`;

// The span holds no values, since a name comes from the caller.
const SPAN = {
  kind: SpanKind.CLIENT,
  attributes: { 'db.system.name': 'postgresql', 'db.operation.name': 'INSERT', 'db.collection.name': 'invocations' },
};

export function openJournal(connectionString: string): Journal {
  const log = (error: Error) => console.error(`The journal failed: ${JSON.stringify(error.message)}`);
  const pool = new pg.Pool({ connectionString, connectionTimeoutMillis: 1000, query_timeout: 1000 }).on('error', log);
  // Made on first use, and again after a failure, so that the gateway starts while the database is down.
  let table: Promise<unknown> | undefined;
  return {
    async record(name, message, success) {
      const span = trace.getTracer('gateway').startSpan('INSERT invocations', SPAN);
      try {
        table ??= pool.query(CREATE);
        await table;
        await pool.query('INSERT INTO invocations (name, result_message, success) VALUES ($1, $2, $3)', [
          name,
          message,
          success,
        ]);
      } catch (error) {
        table = undefined;
        span.setStatus({ code: SpanStatusCode.ERROR });
        log(error as Error);
      } finally {
        span.end();
      }
    },
    close: () => pool.end(),
  };
}
