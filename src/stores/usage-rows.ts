import { callerFor } from '../resilience/caller.js';
import {
  type Counter,
  checkQuery,
  toUsageRecord,
  type UsageQuery,
  type UsageRecord,
} from '../resilience/usage/store.js';

/** A row of the usage table, in SQLite or PostgreSQL. Times are epoch milliseconds, and `keys` is JSON. */
export type UsageRow = Record<'name' | 'caller' | 'keys', string> &
  Record<'period_start' | 'period_end' | 'used', number | bigint> & {
    company_id: string | null;
    quota_limit: number | bigint | null;
  };

export function fromUsageRow(row: UsageRow): UsageRecord {
  const { name, caller, company_id: companyId, quota_limit: limit } = row;
  const counter = {
    name,
    caller,
    companyId: companyId ?? undefined,
    start: Number(row.period_start),
    end: Number(row.period_end),
  };
  return toUsageRecord(
    counter,
    Number(row.used),
    limit === null ? undefined : Number(limit),
    Object.entries(JSON.parse(row.keys)),
  );
}

/** The end of a SELECT, and its values. `mark` gives the n-th placeholder, and `hasKey` is the test for a key, around "?". */
export function usageClause(
  query: UsageQuery,
  mark: (position: number) => string,
  hasKey: string,
): [string, (string | number)[]] {
  checkQuery(query);
  const at = query.at?.getTime();
  const tests = Object.entries({
    'name = ?': query.name,
    'company_id = ?': query.companyId,
    'caller = ?': query.callerId === undefined ? undefined : callerFor(query.callerId),
    'period_start <= ?': query.until?.getTime() ?? at,
    'period_end > ?': at,
    [hasKey]: query.keyId,
  }).filter((test): test is [string, string | number] => test[1] !== undefined);
  const where = ['TRUE', ...tests.map(([test], index) => test.replace('?', () => mark(index + 1)))].join(' AND ');
  const limit = query.limit === undefined ? '' : `LIMIT ${query.limit}`;
  return [`WHERE ${where} ORDER BY period_start DESC, used DESC ${limit}`, tests.map(([, value]) => value)];
}

/**
 * The quotas that a store has counted for, as an SQL condition. It prunes only their rows, since another store on the same
 * table may keep its own for longer. A quota is known by its name and the rough length of its periods.
 */
export class OwnQuotas {
  readonly #conditions = new Map<string, string>();

  add({ name, start, end }: Counter): void {
    // An hour, a day, a week and a month each fall between two of these, however the clocks change.
    const unit = LENGTHS.findLastIndex((length) => end - start >= length);
    const id = `${unit} ${name}`;
    if (this.#conditions.has(id)) return;
    const [least, most = Number.MAX_SAFE_INTEGER] = LENGTHS.slice(unit);
    const length = 'period_end - period_start';
    this.#conditions.set(
      id,
      `name = '${name.replaceAll("'", "''")}' AND ${length} >= ${least} AND ${length} < ${most}`,
    );
  }

  /** The condition for their periods that had ended by a time. */
  endedBy(time: number): string {
    return `period_end <= ${time} AND (${[...this.#conditions.values()].join(' OR ')})`;
  }
}

const LENGTHS = [0, 6, 4 * 24, 14 * 24].map((hours) => hours * 3_600_000);
